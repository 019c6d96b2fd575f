"""Samples of one shot: copies, twins and bursts. Comparing them would inflate accuracy."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from necf_jax.extraction.stores import Sample
from necf_jax.photos.entries import SHOT_ID
from necf_jax.photos.traits import Traits
from necf_jax.photos.twins import TWINS, Pair, PhotoFile, exposures


def _with_common_key(keys: Sequence[Sequence[Hashable]]) -> Iterator[Pair]:
    """Pair each position with the first one that has one of its keys."""
    first: dict[Hashable, int] = {}
    for position, own in enumerate(keys):
        for earlier in {first.setdefault(key, position) for key in own} - {position}:
            yield earlier, position


def _duplicates(samples: Sequence[Sample]) -> list[Pair]:
    """Samples that have a photo in common, by its content. One that is listed twice has too."""
    return list(_with_common_key([sample.digests.split() or [id(sample)] for sample in samples]))


def _twins(samples: Sequence[Sample]) -> list[Pair]:
    """Samples that show one exposure in two files. A file that is there twice would hide its twin."""
    places = list(
        {(one.path, one.camera, one.digests or id(one)): n for n, one in enumerate(samples)}.values()
    )
    shots = [
        PhotoFile(one.path, Traits.parse(one.traits), one.camera or None, one.burst or None)
        for one in map(samples.__getitem__, places)
    ]
    return [
        (places[first], places[position])
        for position, first in enumerate(exposures(shots))
        if first != position
    ]


def shot_ids(*sets: Sequence[Sample]) -> np.ndarray:
    """A number for each sample of the sets in turn, equal for those of one shot.

    A burst's name holds within its own set, and a `shot_id` within its camera.
    """
    samples = [sample for members in sets for sample in members]
    bursts = [[(n, s.camera, s.burst)] if s.burst else [] for n, members in enumerate(sets) for s in members]
    named = [[(s.camera, name)] if (name := s.column(SHOT_ID)) else [] for s in samples]
    parent = list(range(len(samples)))

    def root(position: int) -> int:
        while parent[position] != position:
            parent[position] = parent[parent[position]]
            position = parent[position]
        return position

    for a, b in (
        *_with_common_key(bursts),
        *_with_common_key(named),
        *_duplicates(samples),
        *_twins(samples),
    ):
        parent[root(b)] = root(a)
    return np.array([root(position) for position in range(len(samples))], np.int32)


def repeat_warnings(samples: Sequence[Sample]) -> list[str]:
    """A sentence on each kind of repeat among the samples, with examples."""
    copies = _duplicates(samples)
    conflicts = [(a, b) for a, b in copies if samples[a].camera != samples[b].camera]
    kinds = {
        "Duplicate photos": sorted(set(copies) - set(conflicts)),
        "Duplicate photos filed under two cameras, so a label is wrong": conflicts,
        TWINS: [
            (a, b)
            for a, b in _twins(samples)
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
