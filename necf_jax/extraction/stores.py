"""Fingerprints of labelled photos: what is known of each, and which of them show one moment."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float32

from necf_jax.ops.bits import pack_signs
from necf_jax.ops.sharding import AnyArray
from necf_jax.photos.traits import Traits
from necf_jax.photos.twins import TWINS, Pair, Shot, exposures

STORAGES = ("float32", "float16", "bits")


@dataclass(frozen=True)
class Sample:
    """A row of the index: one fingerprint, of one photo or of several."""

    path: str
    camera: str
    fingerprint: str
    burst: str = ""
    camera_model: str = ""
    flat: int | None = None
    method: str = ""
    width: int | None = None
    checksum: int | None = None
    luminance: str = ""
    luminance_checksum: int | None = None
    digests: str = ""
    """Of each of its photos' content, with spaces between."""
    portrait: int | None = None
    """Whether the photo, before any crop, is stored higher than wide."""
    traits: str = field(default="", repr=False)
    """Its first photo's `Traits`, as text. They are too long for the index."""


def encode(fingerprint: Float32[AnyArray, "h w"], storage: str) -> AnyArray:
    """The array to store. Correlation ignores scale, so float16 is scaled to the top of its range."""
    if storage == "bits":
        return pack_signs(fingerprint)
    if storage == "float16":
        peak = abs(fingerprint).max()
        return (fingerprint / (peak + (peak == 0)) * 1024).astype(np.float16)
    return fingerprint


def _sharing(keys: Sequence[Sequence[Hashable]]) -> Iterator[Pair]:
    """Each position with the first that has one of its keys."""
    first: dict[Hashable, int] = {}
    for position, own in enumerate(keys):
        for earlier in {first.setdefault(key, position) for key in own} - {position}:
            yield earlier, position


def duplicates(samples: Sequence[Sample]) -> list[Pair]:
    """Samples that have a photo in common, by its content."""
    return list(_sharing([sample.digests.split() for sample in samples]))


def twins(samples: Sequence[Sample]) -> list[Pair]:
    """Samples that show one exposure in two files."""
    shots = [
        Shot(one.path, Traits.parse(one.traits), one.camera or None, one.burst or None) for one in samples
    ]
    return [(first, position) for position, first in enumerate(exposures(shots)) if first != position]


def shot_ids(*sets: Sequence[Sample]) -> np.ndarray:
    """A number for each sample of the sets in turn, equal for those of one moment.

    A burst's name holds within its own set.
    """
    samples = [sample for members in sets for sample in members]
    bursts = [[(n, s.camera, s.burst)] if s.burst else [] for n, members in enumerate(sets) for s in members]
    parent = list(range(len(samples)))

    def root(position: int) -> int:
        while parent[position] != position:
            parent[position] = parent[parent[position]]
            position = parent[position]
        return position

    for a, b in (*_sharing(bursts), *duplicates(samples), *twins(samples)):
        parent[root(b)] = root(a)
    return np.array([root(position) for position in range(len(samples))], np.int32)


def repeat_warnings(samples: Sequence[Sample]) -> list[str]:
    """A sentence on each kind of repeat among the samples, with examples."""
    copies = duplicates(samples)
    conflicts = [(a, b) for a, b in copies if samples[a].camera != samples[b].camera]
    kinds = {
        "Duplicate photos": sorted(set(copies) - set(conflicts)),
        "Duplicate photos filed under two cameras, so a label is wrong": conflicts,
        TWINS: [
            (a, b)
            for a, b in twins(samples)
            if samples[a].digests != samples[b].digests or not samples[a].digests
        ],
    }
    return [
        f"{kind} ({len(pairs)}): "
        + "; ".join(f"{samples[a].path} and {samples[b].path}" for a, b in pairs[:3])
        + ("; …" if len(pairs) > 3 else ".")
        for kind, pairs in kinds.items()
        if pairs
    ]
