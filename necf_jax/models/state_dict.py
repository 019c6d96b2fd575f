"""The pickle inside a `.pth` file, followed step by step. It can build dictionaries of tensors and no more.

Python's own unpickler would let a few bytes ask for any amount of memory, time or stack.
"""

import pickletools
from collections.abc import Callable
from typing import Any, NamedTuple

from necf_jax.errors import InputError

STORAGES = {"FloatStorage": "<f4", "HalfStorage": "<f2", "DoubleStorage": "<f8", "LongStorage": "<i8"}
MAX_AXES = 8
CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
LITERALS = ("BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BINUNICODE", "SHORT_BINUNICODE")


class Tensor(NamedTuple):
    """Where a tensor's values lie in the archive."""

    key: str
    dtype: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


def _tensor(storage: Any, offset: Any, shape: Any, strides: Any, *_: Any) -> Tensor:
    _, dtype, key, *_rest = storage
    numbers = offset, *shape, *strides
    if not (isinstance(key, str) and dtype in STORAGES.values() and len(shape) == len(strides) <= MAX_AXES):
        raise ValueError("a tensor is not described as one")
    if not all(type(number) is int and 0 <= number < 2**40 for number in numbers):
        raise ValueError("a tensor has an impossible size")
    return Tensor(key, dtype, offset, tuple(shape), tuple(strides))


def _named(module: str, name: str) -> Callable[..., Any] | str:
    if (module, name) == ("collections", "OrderedDict"):
        return lambda: {}
    if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
        return _tensor
    if module == "torch" and name in STORAGES:
        return STORAGES[name]
    raise InputError(
        f"refused, since loading it would run {module}.{name}. Save a plain state dict of tensors."
    )


def _texts(*values: Any) -> tuple[str, ...]:
    if not all(isinstance(value, str) for value in values):
        raise ValueError("a name is not text")
    return values


def read_state_dict(program: bytes) -> dict[str, Tensor]:
    """Raises `InputError` for a pickle that names other code, and other exceptions for a damaged one."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def taken(count: int | None) -> list[Any]:
        """Pop `count` values from the stack, or without a count all those above the last mark."""
        start = marks.pop() if count is None else len(stack) - count
        values, stack[start:] = stack[start:], []
        return values

    for opcode, argument, _ in pickletools.genops(program):
        match step := opcode.name:
            case "PROTO" | "FRAME" | "BINPERSID" | "STOP":  # A persistent id stays as it is: a storage.
                pass
            case "MARK":
                marks.append(len(stack))
            case "EMPTY_DICT":
                stack.append({})
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(tuple(taken(int(step[-1]) if step != "TUPLE" else None)))
            case "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                memo[len(memo) if argument is None else argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case "GLOBAL" | "STACK_GLOBAL":
                stack.append(_named(*(str(argument).split(" ", 1) if argument else _texts(*taken(2)))))
            case "REDUCE":
                function, arguments = taken(2)
                stack.append(function(*arguments))
            case "BUILD":  # A state dict's record of its modules' versions.
                taken(1)
            case "SETITEM" | "SETITEMS":
                items = taken(2 if step == "SETITEM" else None)
                stack[-1].update(zip(_texts(*items[::2]), items[1::2], strict=True))
            case _ if step in CONSTANTS or step in LITERALS:
                stack.append(CONSTANTS.get(step, argument))
            case _:
                raise ValueError(f"it has the step {step}")
    if not all(isinstance(tensor, Tensor) for tensor in stack[-1].values()):
        raise ValueError("it holds more than tensors")
    return dict(stack[-1])
