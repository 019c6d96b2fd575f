"""A linear map with a hand-written transpose.

`jax.custom_vjp` would rule out forward mode. A `jax.custom_jvp` rule that calls `linear_map` has both modes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Map = Callable[[Any, Any], Any]

_linear_map = Primitive("necf_linear_map")


def linear_map(forward: Map, transpose: Map, saved: Any, tangents: Any, like: Array) -> Array:
    """`forward(saved, tangents)`, which is linear in `tangents` and gives an array such as `like`.

    Reverse mode calls `transpose(saved, cotangent)`. Every other transformation sees `forward` alone.
    """
    leaves, tree = jax.tree.flatten((saved, tangents))
    return _linear_map.bind(*leaves, tree=tree, forward=forward, transpose=transpose, like=jax.typeof(like))


def _linear_forward(*leaves: Array, tree: Any, forward: Map, **_: Any) -> Array:
    return forward(*tree.unflatten(leaves))


def _transpose(cotangent: Any, *leaves: Any, tree: Any, transpose: Map, **_: Any) -> list[Array | None]:
    saved, _tangents = tree.unflatten(leaves)
    found = jax.tree.leaves((saved, transpose(saved, ad.instantiate_zeros(cotangent))))
    return [one if ad.is_undefined_primal(leaf) else None for one, leaf in zip(found, leaves, strict=True)]


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
    return jax.jvp(
        partial(_linear_forward, **params), tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
    )


def _vmap(leaves: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return jax.vmap(partial(_linear_forward, **params), in_axes=tuple(axes))(*leaves), 0


_linear_map.def_impl(_linear_forward)
_linear_map.def_abstract_eval(lambda *_, like, **__: like)
mlir.register_lowering(_linear_map, mlir.lower_fun(_linear_forward, multiple_results=False))
ad.primitive_transposes[_linear_map] = _transpose
ad.primitive_jvps[_linear_map] = _jvp
batching.primitive_batchers[_linear_map] = _vmap
