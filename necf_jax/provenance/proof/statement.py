"""The statement of statement.circom in Python: its public inputs, its witness, and whether it holds."""

import hashlib
import math
from dataclasses import dataclass
from importlib import resources
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from necf_jax.errors import InputError
from necf_jax.provenance.proof.consistency import SCALE, consistent_patches

VERSION = 1
SIZES = (8, 16, 32, 64, 128)
MAX_PATCH = 32
MAX_PIXEL = 2**10 - 1
RESIDUAL_RANGE = (-(2**5), 2**5 - 1)
PUBLIC_INPUTS = ("version", "commitment", "photo", "context", "region", "thresholds")
SIGNAL_COUNT = 13
# Calibrated by benchmarks/consistency.py.
C1, C2, PATCH_SHARE = 4800, 9900, 0.75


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


def check_size(size: int) -> None:
    if type(size) is not int or size not in SIZES:
        raise InputError(f"A region cannot have size {size}. Give one of {', '.join(map(str, SIZES))}.")


def thresholds_for(size: int, false_accept_rate: float) -> Thresholds:
    """Another sensor's NCC with random bits is normal, with a deviation of one over the region's side."""
    check_size(size)
    least = 1e-12
    if not least <= false_accept_rate < 0.5:
        raise InputError(f"A false-accept rate cannot be {false_accept_rate}. Give {least} to below 0.5.")
    ncc = math.ceil(SCALE * -NormalDist().inv_cdf(false_accept_rate) / size)
    return Thresholds(ncc, C1, C2, math.ceil(PATCH_SHARE * (size // patch_side(size)) ** 2))


def templates() -> str:
    return resources.files(__package__).joinpath("statement.circom").read_text()


def circuit_source(size: int) -> str:
    """A complete circuit, for any circom 2 compiler with circomlib on its path."""
    check_size(size)
    main = f"component main {{public [{', '.join(PUBLIC_INPUTS)}]}} = Statement({size}, {patch_side(size)});"
    return f"{templates()}\n{main}\n"
