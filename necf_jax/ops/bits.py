"""Binary quantisation: fingerprints as packed signs, compared by counting the bits that differ."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import combinations_with_replacement, product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float32, Int32, Real, UInt8, UInt32

from necf_jax.errors import InputError
from necf_jax.ops import pairwise
from necf_jax.ops.placement import AnyArray, namespace, on_any_mesh
from necf_jax.runtime.devices import CPU_OPTIONS, data_mesh
from necf_jax.runtime.threads import core_count

CPU_TILE = 256  # Rows. Two tiles' steps and their counts then fit a core's second cache.
WORDS_PER_STEP = 31  # Full adders bring 2⁵ - 1 words down to 5, one for each binary digit of the count.
FEW_ROWS = 16  # Against so few rows, rearranging the others for the kernel costs more than counting.
FEW_BYTE_PAIRS = 1 << 30  # NumPy counts these in less time than the kernel takes to compile.


@on_any_mesh
def pack_signs(x: Real[AnyArray, "*batch n"]) -> UInt8[AnyArray, "*batch bytes"]:
    """The paper's Eq. 8: one bit a value, set where it is at least 0. Zeros fill up the last byte.

    >>> print(bin(pack_signs(jnp.array([0.5, -1.0, 0.0]))[0]))
    0b10100000
    """
    return namespace(x).packbits(x >= 0, axis=-1)


@on_any_mesh
def unpack_signs(packed: UInt8[AnyArray, "*batch bytes"], length: int) -> Float32[AnyArray, "*batch n"]:
    """The first `length` signs as ±1, which is how the paper's Eq. 8 writes them.

    >>> print(unpack_signs(jnp.uint8([0b10100000]), 3))
    [ 1. -1.  1.]
    """
    bits = namespace(packed).unpackbits(packed, axis=-1, count=length)
    return (bits.view(np.int8) * 2 - 1).astype(np.float32)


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
    for rows in pairwise.spans(len(many), max(1, (1 << 18) // many.shape[1])):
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
        return list(pool.map(partial(rearranged, x, height), pairwise.spans(len(x), height)))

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
            pairwise.add_device_tiles(total, *words, hamming_tile, data_mesh() if mesh is None else mesh)
    elif len(a) <= len(other):
        _add_on_host(total, a, other)
    else:
        _add_on_host(total.T, other, a)


def _to_correlations(distances: np.ndarray, length: int) -> np.ndarray:
    matrix = distances.view(np.float32)
    for rows in pairwise.spans(len(matrix), 64):
        np.subtract(1, np.multiply(distances[rows], 2 / length, dtype=np.float32), out=matrix[rows])
    return matrix


def bit_correlation(
    a: UInt8[AnyArray, "m *bytes"], b: UInt8[AnyArray, "n *bytes"] | None = None, *, length: int | None = None
) -> Float32[AnyArray, "m n"]:
    """`ncc_matrix` for the results of `pack_signs` (the paper's Eq. 8): 1 − 2 · differing bits / `length`.

    `length` counts the signs of one fingerprint, and is needed if its bytes are not all full.

    >>> packed = pack_signs(jnp.array([[1.0, 1.0, 1.0, 1.0], [1.0, 1.0, 1.0, -1.0]]))
    >>> bit_correlation(packed, length=4).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """
    xp, other = namespace(a, b), a if b is None else b
    if a.dtype != np.uint8 or (a.dtype, a.shape[1:]) != (other.dtype, other.shape[1:]):
        raise InputError(
            f"bit_correlation got {a.dtype} {a.shape} and {other.dtype} {other.shape}. "
            "Give the results of pack_signs, for fingerprints of one size."
        )
    length = length or 8 * math.prod(a.shape[1:])
    if not pairwise.on_host(a, other):
        return 1 - _hamming_on_devices(a, other) * (2 / length)
    total = np.zeros((len(a), len(other)), np.int32)
    left, right = (np.asarray(x).reshape(len(x), -1) for x in (a, other))
    _add_distances(total, left, None if b is None else right, None)
    if b is None:
        pairwise.mirror(total)
    return xp.asarray(_to_correlations(total, length))


@jax.jit
@on_any_mesh
def _hamming_on_devices(a: Array, b: Array) -> Array:
    def words(x: Array) -> Array:
        x = x.reshape(len(x), -1)
        return jnp.pad(x, ((0, 0), (0, -x.shape[1] % 4))).view(jnp.uint32)

    return pairwise.all_pairs(hamming_tile, words(a), words(b))


class BitCorrelator:
    """`streaming.Correlator` for panels of packed signs, which hold `length` signs a row in all."""

    def __init__(self, rows: int, references: int | None, length: int, *, mesh: Mesh | None = None) -> None:
        self.square = references is None
        self.left, self.right = slice(references), slice(references, None)
        self.total = np.zeros((rows, rows) if references is None else (references, rows - references), "i4")
        self.ones = np.zeros(rows, np.int64)
        self.length, self.mesh = length, mesh

    def add(self, panel: UInt8[np.ndarray, "rows bytes"]) -> None:
        self.ones += np.bitwise_count(_words(panel, np.uint64)).sum(1, dtype=np.int64)
        _add_distances(self.total, panel[self.left], None if self.square else panel[self.right], self.mesh)

    def blank(self) -> Bool[np.ndarray, " rows"]:
        """The rows of one sign. Two would match perfectly, so they are given 0 with everything."""
        return (self.ones == 0) | (self.ones == self.length)

    def finish(self) -> Float32[np.ndarray, "m n"]:
        if self.square:
            pairwise.mirror(self.total)
        matrix, blank = _to_correlations(self.total, self.length), self.blank()
        matrix[blank[self.left]] = 0
        matrix[:, blank[self.right]] = 0
        return matrix
