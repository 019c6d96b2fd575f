"""Counting the bits that differ between rows of packed signs, on a CPU."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import combinations_with_replacement, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32, Int64, UInt8, UInt32

from necf_jax.runtime.devices import CPU_OPTIONS
from necf_jax.runtime.threads import core_count, spans

CPU_TILE = 256  # Rows. Two tiles' steps and their counts then fit a core's second cache.
WORDS_PER_STEP = 31  # Full adders bring 2⁵ - 1 words down to 5, one for each binary digit of the count.
FEW_ROWS = 16  # Against so few rows, rearranging the others for XLA costs more than counting in NumPy.
FEW_BYTE_PAIRS = 1 << 30  # NumPy counts these in less time than XLA takes to compile.


def distances(a: UInt32[Array, "m words"], b: UInt32[Array, "n words"]) -> UInt32[Array, "m n"]:
    """The Hamming distance of each row of `a` to each of `b`, inside a program for the CPU."""
    return _distances_of_steps(_in_steps(a), _in_steps(b))


def add_sign_products(
    total: Float32[np.ndarray, "m n"],
    a: UInt8[np.ndarray, "m bytes"],
    b: UInt8[np.ndarray, "n bytes"],
    length: int,
) -> None:
    """Add the dot products of rows of `length` signs. If `a is b` only the upper triangle is sure to be."""
    few = min(total.shape) <= FEW_ROWS or total.size * a.shape[1] <= FEW_BYTE_PAIRS
    if not few and jax.default_backend() == "cpu":
        _add_by_xla(total, a, b, length)
    elif len(a) <= len(b):
        _add_by_numpy(total, a, b, length)
    else:
        _add_by_numpy(total.T, b, a, length)


def set_bits(packed: UInt8[np.ndarray, "n bytes"]) -> Int64[np.ndarray, " n"]:
    return np.bitwise_count(_words(packed, np.uint64)).sum(1, dtype=np.int64)


def _add_by_numpy(total: np.ndarray, few: np.ndarray, many: np.ndarray, length: int) -> None:
    few = _words(few, np.uint64)
    for rows in spans(len(many), max(1, (1 << 18) // many.shape[1])):
        cached = _words(many[rows], np.uint64)
        for products, row in zip(total, few, strict=True):
            products[rows] += length - 2 * np.bitwise_count(cached ^ row).sum(1, dtype=np.int32)


def _add_by_xla(total: np.ndarray, a: np.ndarray, b: np.ndarray, length: int) -> None:
    """Each core takes whole tiles, which is twice as fast as XLA's threads sharing each one."""
    cpu = jax.local_devices()[0]

    def rearranged(x: np.ndarray, height: int, rows: slice) -> tuple[slice, Array]:
        lacking = height - len(x[rows])
        tile = np.pad(x[rows], ((0, lacking), (0, 0))) if lacking else x[rows]
        return rows, jax.device_put(_in_steps(_words(tile, np.uint32)), cpu)

    def tiles(x: np.ndarray) -> list[tuple[slice, Array]]:
        count = -(-len(x) // CPU_TILE)
        height = -(-len(x) // (16 * count)) * 16  # One shape for all, of whole vectors.
        return list(pool.map(partial(rearranged, x, height), spans(len(x), height)))

    def add(pair: tuple[tuple[slice, Array], ...]) -> None:
        (rows, x), (columns, y) = pair
        target = total[rows, columns]
        target += np.asarray(_products_of_steps(x, y, length))[: len(target), : target.shape[1]]

    with ThreadPoolExecutor(core_count()) as pool:
        pairs = combinations_with_replacement(tiles(a), 2) if a is b else product(tiles(a), tiles(b))
        list(pool.map(add, pairs))


# Each core has a tile already, so XLA is not to divide its loops among them.
@partial(jax.jit, compiler_options=CPU_OPTIONS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"})
def _products_of_steps(a: Array, b: Array, length: int) -> Array:
    return (length - 2 * _distances_of_steps(a, b).astype(jnp.int32)).astype(jnp.float32)


@cache
def _has_vector_count() -> bool:
    """Whether this CPU counts the set bits of a whole vector in one instruction (AVX-512 VPOPCNTDQ)."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return "AVX512_ICL" in (*extensions.get("baseline", ()), *extensions.get("found", ()))


def _count_ones(words: list[Array]) -> Array:
    """The set bits of all the arrays together, element by element.

    Where the CPU has no instruction for it, carry-save adders (Harley and Seal) replace nearly all of the
    counting with five bitwise operations a word.
    """
    if _has_vector_count():
        first, *others = map(lax.population_count, words)
        return sum(others, first)
    counts, digit = [], 0
    while words:
        carries = []
        while len(words) >= 3:
            a, b, c, *words = words
            either = a ^ b
            words.append(either ^ c)
            carries.append((a & b) | (either & c))
        counts += [lax.population_count(word) << digit for word in words]
        words, digit = carries, digit + 1
    return sum(counts[1:], counts[0])


def _in_steps(x: UInt32[Any, "rows words"]) -> UInt32[Any, "steps 31 rows"]:
    """Cut the words into steps of 31. Rows go last, so that vectors run along a row of the result."""
    pad = np.pad if isinstance(x, np.ndarray) else jnp.pad
    return pad(x.T, ((0, -x.shape[1] % WORDS_PER_STEP), (0, 0))).reshape(-1, WORDS_PER_STEP, len(x))


def _distances_of_steps(
    a: UInt32[Array, "steps 31 m"], b: UInt32[Array, "steps 31 n"]
) -> UInt32[Array, "m n"]:
    def add(total: Array, words: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _count_ones([x[:, None] ^ y[None, :] for x, y in zip(*words, strict=True)]), None

    return lax.scan(add, jnp.zeros_like(a[0, 0, :, None] ^ b[0, 0]), (a, b))[0]


def _words(packed: np.ndarray, dtype: type[np.unsignedinteger]) -> np.ndarray:
    spare = -packed.shape[1] % np.dtype(dtype).itemsize
    if spare or packed.strides[1] != 1:
        packed = np.ascontiguousarray(np.pad(packed, ((0, 0), (0, spare))))
    return packed.view(dtype)
