"""Refusing arrays that would give a wrong number. These read only shapes and types, so nothing is traced."""

import math
from typing import Any

import numpy as np

from necf_jax.errors import InputError

Shape = tuple[int, ...]


def require(holds: bool, function: str, wanted: str, **arrays: Any) -> None:
    """Unless the condition `holds`, say which arrays `function` got, and to give what is `wanted`."""
    if not holds:
        got = (
            f"`{name}` {getattr(x, 'dtype', type(x).__name__)} {np.shape(x)}" for name, x in arrays.items()
        )
        raise InputError(f"{function} got {', '.join(got)}. Give {wanted}.")


def require_grey(function: str, axes: int = 2, **arrays: Any) -> None:
    """Refuse images with fewer than that many `axes`, or with a channel axis, which would pass for width."""
    for name, x in arrays.items():
        wanted = f"[..., {'photos, ' * (axes == 3)}height, width], without a channel axis"
        require(np.ndim(x) >= axes and not _has_channels(np.shape(x)), function, wanted, **{name: x})


def require_paired(function: str, **two: Any) -> None:
    """Refuse two arrays that do not line up pixel by pixel. A number and batch axes may broadcast.

    Where both arrays would grow, they must have as many axes as each other. Otherwise one has a stray axis.
    """
    a, b = shapes = [np.shape(x) for x in two.values()]
    first, second = (shape[-3:-1] if _has_channels(shape) else shape[-2:] for shape in shapes)
    batches = expands(a, b) or expands(b, a) or (len(a) == len(b) and broadcast(a, b) is not None)
    require(not a or not b or (first == second and batches), function, "two of one shape", **two)


def broadcast(a: Shape, b: Shape) -> Shape | None:
    """The shape that both broadcast to, if any. Unlike NumPy's function, this takes symbolic sizes."""
    pairs = list(zip((1,) * (len(b) - len(a)) + a, (1,) * (len(a) - len(b)) + b, strict=True))
    return (
        tuple(n if m == 1 else m for m, n in pairs) if all(m == n or 1 in (m, n) for m, n in pairs) else None
    )


def expands(part: Shape, whole: Shape) -> bool:
    """Whether `part` broadcasts against `whole` without repeating any value of that."""
    both = broadcast(part, whole)
    return both is not None and math.prod(both) == math.prod(whole)


def squeezed(x: Any) -> Shape:
    """The shape of `x` without its axes of length 1."""
    return tuple(length for length in np.shape(x) if length != 1)


def _has_channels(shape: Shape) -> bool:
    """Whether the shape ends in a height and a width, both above 3, and then 1 or 3 channels."""
    return len(shape) > 2 and shape[-1] in (1, 3) and not any(side in (1, 2, 3) for side in shape[-3:-1])
