"""Samples that show one moment: copies, RAW+JPEG twins and bursts. Comparing them would inflate accuracy."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from pathlib import PurePosixPath

import numpy as np

from necf_jax.data.suffixes import PHOTO_SUFFIXES, RAW_SUFFIXES
from necf_jax.fingerprint.folder import Sample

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
    """One camera's photos of one name and two formats: side by side, or a RAW file and one close by."""
    named: dict[tuple[str, str], dict[str, list[tuple[int, PurePosixPath]]]] = defaultdict(dict)
    for position, sample in enumerate(samples):
        path = PurePosixPath(sample.path.replace("\\", "/").casefold())
        if path.suffix in PHOTO_SUFFIXES:
            named[sample.camera, path.stem].setdefault(path.suffix, []).append((position, path))
    return [
        (i, j)
        for formats in named.values()
        for one in formats
        for other in formats
        if one < other
        for i, a in formats[one]
        for j, b in formats[other]
        if a.parent == b.parent or _in_sibling_folders(a, b)
    ]


def _in_sibling_folders(a: PurePosixPath, b: PurePosixPath) -> bool:
    """As in RAW/ beside JPEG/, or one inside the other's folder."""
    one_raw = (a.suffix in RAW_SUFFIXES) != (b.suffix in RAW_SUFFIXES)
    return one_raw and bool({a.parent, a.parent.parent} & {b.parent, b.parent.parent})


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
        "Twins, one shot in two formats": sorted(set(twins(samples)) - set(copies)),
    }
    return [
        f"{kind} ({len(pairs)}): "
        + "; ".join(f"{samples[a].path} and {samples[b].path}" for a, b in pairs[:3])
        + ("; …" if len(pairs) > 3 else ".")
        for kind, pairs in kinds.items()
        if pairs
    ]
