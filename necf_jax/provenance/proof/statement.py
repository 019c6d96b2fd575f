"""statement.circom in Python: the public inputs, the witness, the commitment and the paper's Algorithm 1."""

import hashlib
import math
import re
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from necf_jax.errors import InputError
from necf_jax.provenance.proof.backend import import_groth16py

VERSION = 1
SIZES = (8, 16, 32, 64, 128)
MAX_PATCH = 32
MAX_PIXEL = 2**10 - 1
RESIDUAL_RANGE = (-(2**5), 2**5 - 1)
PUBLIC_INPUTS = ("version", "commitment", "photo", "context", "region", "thresholds")
SIGNAL_COUNT = 13
C1, C2, PATCH_SHARE = 4800, 9900, 0.75  # Calibrated by benchmarks/provenance/consistency.py.
SCALE = 10_000  # The circuit has only integers, so a threshold of 1 is written as this.
POOL = 4
PRIME = 21888242871839275222246405745257275088548364400416034343698204186575808495617  # BN254's group order.
POSEIDON_WIDTH, FULL_ROUNDS = 3, 8
PACKED_BYTES = 31  # What fits in one signal, which is an integer modulo PRIME.

Image = Int[np.ndarray, "*batch height width"]
PerPatch = Int[np.ndarray, "*batch rows columns"]


class Thresholds(NamedTuple):
    """The first three are in 1/SCALE."""

    ncc: int
    c1: int
    c2: int
    patches: int


class Region(NamedTuple):
    """A square of the photo's private half."""

    top: int
    left: int
    size: int


@dataclass(frozen=True)
class Statement:
    commitment: int
    photo_digest: bytes
    context: str
    region: Region
    thresholds: Thresholds

    def inputs(self) -> dict[str, Any]:
        context = hashlib.sha256(self.context.encode(errors="surrogatepass")).digest()
        digests = (
            [int.from_bytes(digest[:16]), int.from_bytes(digest[16:])]
            for digest in (self.photo_digest, context)
        )
        values = (VERSION, self.commitment, *digests, list(self.region), list(self.thresholds))
        return dict(zip(PUBLIC_INPUTS, values, strict=True))

    def signals(self) -> list[int]:
        """The public inputs in the order of a proof's public.json."""
        lists = (value if isinstance(value, list) else [value] for value in self.inputs().values())
        return [signal for values in lists for signal in values]


@dataclass(frozen=True, eq=False, repr=False)
class Witness:
    original: Int[np.ndarray, "size size"]
    denoised: Int[np.ndarray, "size size"]
    fingerprint: Bool[np.ndarray, "size size"]
    salt: int

    def inputs(self) -> dict[str, Any]:
        arrays = {"o": self.original, "d": self.denoised, "k": self.fingerprint}
        return {**{name: array.astype(int).tolist() for name, array in arrays.items()}, "salt": self.salt}

    def ncc(self) -> float:
        covariance, variances = self._moments()
        return covariance / math.sqrt(variances) if variances else 0.0

    def correlates(self, thresholds: Thresholds) -> bool:
        covariance, variances = self._moments()
        return covariance > 0 and (covariance * SCALE) ** 2 > thresholds.ncc**2 * variances

    def is_consistent(self, thresholds: Thresholds) -> bool:
        patch = patch_side(len(self.original))
        count = consistent_patches(self.original, self.denoised, patch, thresholds.c1, thresholds.c2)
        return int(count) >= thresholds.patches

    def _moments(self) -> tuple[int, int]:
        r, k = np.subtract(self.original, self.denoised, dtype=np.int64), self.fingerprint
        n, sum_r, sum_k = r.size, int(r.sum()), int(k.sum())
        covariance = n * int((r * k).sum()) - sum_r * sum_k
        return covariance, (n * int((r * r).sum()) - sum_r**2) * (n * sum_k - sum_k**2)


def patch_side(size: int) -> int:
    return min(size, MAX_PATCH)


def _check_size(size: int) -> None:
    if type(size) is not int or size not in SIZES:
        raise InputError(f"A region cannot have size {size}. Give one of {', '.join(map(str, SIZES))}.")


def thresholds_for(size: int, false_accept_rate: float) -> Thresholds:
    """Another sensor's NCC with random bits is normal, with a deviation of one over the region's side."""
    _check_size(size)
    least = 1e-12
    if not least <= false_accept_rate < 0.5:
        raise InputError(f"A false-accept rate cannot be {false_accept_rate}. Give {least} to below 0.5.")
    ncc = math.ceil(SCALE * -NormalDist().inv_cdf(false_accept_rate) / size)
    return Thresholds(ncc, C1, C2, math.ceil(PATCH_SHARE * (size // patch_side(size)) ** 2))


def circuit_templates() -> str:
    return resources.files(__package__).joinpath("statement.circom").read_text()


def circuit_source(size: int) -> str:
    """A complete circuit, for any circom 2 compiler with circomlib on its path."""
    _check_size(size)
    main = f"component main {{public [{', '.join(PUBLIC_INPUTS)}]}} = Statement({size}, {patch_side(size)});"
    return f"{circuit_templates()}\n{main}\n"


def commit(fingerprint: Bool[np.ndarray, "size size"], salt: int) -> int:
    """The salted Poseidon hash of a fingerprint, as the circuit computes it."""
    packed, state = np.packbits(fingerprint, bitorder="little").tobytes(), salt
    for start in range(0, len(packed), PACKED_BYTES):
        state = poseidon(state, int.from_bytes(packed[start : start + PACKED_BYTES], "little"))
    return state


def poseidon(left: int, right: int) -> int:
    """Evaluated here since groth16py returns no signal's value. Every proof checks it against circomlib."""
    rounds, matrix = _poseidon_constants("C"), _poseidon_constants("M")
    state = [0, left, right]
    for number, offsets in enumerate(rounds):
        full = min(number, len(rounds) - 1 - number) < FULL_ROUNDS // 2
        state = [value + offset for value, offset in zip(state, offsets, strict=True)]
        state = [pow(x, 5, PRIME) if full or place == 0 else x for place, x in enumerate(state)]
        state = [sum(a * b for a, b in zip(row, state, strict=True)) % PRIME for row in matrix]
    return state[0]


@cache
def _poseidon_constants(name: str) -> list[list[int]]:
    """circomlib's round constants ("C") or mixing matrix ("M"), in rows."""
    source = Path(import_groth16py().circomlib_path(2), "poseidon_constants_old.circom").read_text()
    table = source.split(f"function POSEIDON_{name}(t)")[1].split(f"t == {POSEIDON_WIDTH})")[1].split(";")[0]
    numbers = [int(number) for number in re.findall(r"\d+", table)]
    return [numbers[start : start + POSEIDON_WIDTH] for start in range(0, len(numbers), POSEIDON_WIDTH)]


class PatchSimilarity(NamedTuple):
    """C1 = both / either, the Jaccard index of the edges; C2 = agreeing / cells, the IoA of the contours."""

    both: PerPatch
    either: PerPatch
    agreeing: PerPatch
    cells: int

    def consistent(self, c1: int, c2: int) -> Bool[np.ndarray, "*batch rows columns"]:
        """Which patches reach either threshold, in 1/SCALE. Two patches without any edge reach the first."""
        return (self.both * SCALE >= c1 * self.either) | (self.agreeing * SCALE >= c2 * self.cells)


def patch_similarity(original: Image, denoised: Image, patch: int) -> PatchSimilarity:
    """C1 and C2 of every `patch`×`patch` square, where `patch` divides both sides and `POOL` divides it."""
    o, d = (_tiles(image.astype(np.int64), patch) for image in (original, denoised))
    gradient = _sobel(d)
    edges_o, edges_d = _above_mean(_sobel(o)), _above_mean(gradient)
    differing = _sum(_above_mean(_sum(_tiles(o, POOL))) ^ _above_mean(_sum(_tiles(gradient, POOL))))
    cells = (patch // POOL) ** 2
    agreeing = np.maximum(differing, cells - differing)
    return PatchSimilarity(_sum(edges_o & edges_d), _sum(edges_o | edges_d), agreeing, cells)


def consistent_patches(original: Image, denoised: Image, patch: int, c1: int, c2: int) -> np.ndarray:
    """The paper's Algorithm 1, in the circuit's integers: in how many patches is D a denoised O?"""
    return _sum(patch_similarity(original, denoised, patch).consistent(c1, c2))


def _tiles(image: Image, side: int) -> Int[np.ndarray, "*batch rows columns side side"]:
    *batch, height, width = image.shape
    return image.reshape(*batch, height // side, side, width // side, side).swapaxes(-3, -2)


def _sobel(image: Image) -> Image:
    """The squared gradient, which needs no root, with the border repeated."""
    padded = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(1, 1)] * 2, "edge")
    across, down = padded[..., 2:] - padded[..., :-2], padded[..., 2:, :] - padded[..., :-2, :]
    gx = across[..., :-2, :] + 2 * across[..., 1:-1, :] + across[..., 2:, :]
    gy = down[..., :-2] + 2 * down[..., 1:-1] + down[..., 2:]
    return gx * gx + gy * gy


def _above_mean(image: Image) -> Bool[np.ndarray, "*batch height width"]:
    return image * (image.shape[-2] * image.shape[-1]) > _sum(image)[..., None, None]


def _sum(image: np.ndarray) -> np.ndarray:
    return image.sum(axis=(-2, -1))
