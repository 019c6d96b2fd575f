"""Samples that show one moment: copies, RAW+JPEG twins and bursts. Comparing them would inflate accuracy."""

from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

import numpy as np

from necf_jax.extraction.folder import Sample
from necf_jax.photos.entries import PHOTO_SUFFIXES
from necf_jax.photos.twins import other_formats
from necf_jax.storage import Place

Pair = tuple[int, int]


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
    """Samples whose photos' names say that they are one shot in two formats."""
    paths = (Path(sample.path.replace("\\", "/")) for sample in samples)
    positions: dict[Place, int] = {
        path: n for n, path in enumerate(paths) if path.suffix.lower() in PHOTO_SUFFIXES
    }
    found = other_formats({path: samples[n].camera or None for path, n in positions.items()})
    return [(positions[twin.original], positions[twin.path]) for twin in found]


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
        "Twins, one shot in two formats": [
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
