"""Counting the bits that differ between rows of packed signs, on a CPU."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import combinations_with_replacement, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Int32, UInt32

from necf_jax.kernels import products
from necf_jax.runtime import threads
from necf_jax.runtime.devices import CPU_OPTIONS, data_mesh
from necf_jax.runtime.threads import core_count

CPU_TILE = 256  # Rows. Two tiles' steps and their counts then fit a core's second cache.
WORDS_PER_STEP = 31  # Full adders bring 2⁵ - 1 words down to 5, one for each binary digit of the count.
FEW_ROWS = 16  # Against so few rows, rearranging the others for the kernel costs more than counting.
FEW_BYTE_PAIRS = 1 << 30  # NumPy counts these in less time than the kernel takes to compile.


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


@jax.jit
def _in_steps(x: UInt32[Array, "rows words"]) -> UInt32[Array, "steps 31 rows"]:
    """Rows go last, so that the CPU's vectors run along a row of the result."""
    return jnp.pad(x.T, ((0, -x.shape[1] % WORDS_PER_STEP), (0, 0))).reshape(-1, WORDS_PER_STEP, len(x))


def _hamming_of_steps(a: UInt32[Array, "steps 31 m"], b: UInt32[Array, "steps 31 n"]) -> UInt32[Array, "m n"]:
    def add(total: Array, words: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _count_ones([x[:, None] ^ y[None, :] for x, y in zip(*words, strict=True)]), None

    return lax.scan(add, jnp.zeros_like(a[0, 0, :, None] ^ b[0, 0]), (a, b))[0]


def _hamming_in_steps(a: Array, b: Array) -> Array:
    return _hamming_of_steps(_in_steps(a), _in_steps(b))


def _hamming_at_once(a: Array, b: Array) -> Array:
    return lax.population_count(a[:, None] ^ b[None]).sum(-1, dtype=jnp.uint32)


def hamming_tile(a: UInt32[Array, "m words"], b: UInt32[Array, "n words"]) -> Int32[Array, "m n"]:
    """How many bits differ between each row of `a` and each of `b`."""
    return lax.platform_dependent(a, b, cpu=_hamming_in_steps, default=_hamming_at_once).astype(jnp.int32)


def _words(packed: np.ndarray, dtype: type[np.unsignedinteger]) -> np.ndarray:
    spare = -packed.shape[1] % np.dtype(dtype).itemsize
    if spare or packed.strides[1] != 1:
        packed = np.ascontiguousarray(np.pad(packed, ((0, 0), (0, spare))))
    return packed.view(dtype)


def _add_on_host(total: np.ndarray, few: np.ndarray, many: np.ndarray) -> None:
    few = _words(few, np.uint64)
    for rows in threads.spans(len(many), max(1, (1 << 18) // many.shape[1])):
        cached = _words(many[rows], np.uint64)
        for counts, row in zip(total, few, strict=True):
            counts[rows] += np.bitwise_count(cached ^ row).sum(1, dtype=np.int32)


_hamming_on_a_core = jax.jit(_hamming_of_steps, compiler_options=CPU_OPTIONS)


def _add_on_cores(total: np.ndarray, a: np.ndarray, b: np.ndarray | None) -> None:
    """Each core takes whole tiles, which is twice as fast as XLA's threads sharing each one."""
    cpu = jax.local_devices(backend="cpu")[0]

    def rearranged(x: np.ndarray, height: int, rows: slice) -> tuple[slice, Array]:
        lacking = height - len(x[rows])
        tile = np.pad(x[rows], ((0, lacking), (0, 0))) if lacking else x[rows]
        return rows, _in_steps(jax.device_put(tile, cpu)).block_until_ready()

    def tiles(x: np.ndarray) -> list[tuple[slice, Array]]:
        count = -(-len(x) // CPU_TILE)
        height = -(-len(x) // (16 * count)) * 16  # One shape for all, of whole vectors.
        return list(pool.map(partial(rearranged, x, height), threads.spans(len(x), height)))

    def add(pair: tuple[tuple[slice, Array], ...]) -> None:
        (rows, x), (columns, y) = pair
        target = total[rows, columns]
        target += np.asarray(_hamming_on_a_core(x, y)).view(np.int32)[: len(target), : target.shape[1]]

    with ThreadPoolExecutor(core_count()) as pool:
        pairs = combinations_with_replacement(tiles(a), 2) if b is None else product(tiles(a), tiles(b))
        list(pool.map(add, pairs))


def _add_distances(total: np.ndarray, a: np.ndarray, b: np.ndarray | None, mesh: Mesh | None) -> None:
    other = a if b is None else b
    on_cpu = mesh is None and jax.default_backend() == "cpu"
    small = on_cpu and total.size * a.shape[1] <= FEW_BYTE_PAIRS
    if mesh is not None or not (small or min(total.shape) <= FEW_ROWS):
        words = _words(a, np.uint32), None if b is None else _words(b, np.uint32)
        if on_cpu:
            _add_on_cores(total, *words)
        else:
            products.add_device_tiles(total, *words, hamming_tile, data_mesh() if mesh is None else mesh)
    elif len(a) <= len(other):
        _add_on_host(total, a, other)
    else:
        _add_on_host(total.T, other, a)
