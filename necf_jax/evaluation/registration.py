"""N-photo registration: which photos make a camera's reference, and the queries that are left for it."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float32

from necf_jax.data.entry import Entry
from necf_jax.errors import InputError
from necf_jax.fingerprint.folder import Sample


def choose(photos: Sequence[Entry | Sample], count: int) -> list[list[int]]:
    """The positions of each camera's first `count` photos, flat fields before the others.

    A camera with fewer is not registered. Its photos are still queries, which can only be impostors.
    """
    by_camera: dict[str | None, list[int]] = defaultdict(list)
    for position, photo in enumerate(photos):
        by_camera[photo.camera].append(position)
    if (most := max(map(len, by_camera.values()))) < count:
        raise InputError(f"--register {count}: no camera has more than {most} photos. Register fewer.")
    ordered = [sorted(own, key=lambda position: not photos[position].flat) for own in by_camera.values()]
    return [own[:count] for own in ordered if len(own) >= count]


def mean_reference_scores(
    members: Float32[np.ndarray, "n queries"], among: Float32[np.ndarray, "n n"]
) -> Float32[np.ndarray, " queries"]:
    """The scores of the mean of n unit-length fingerprints, from theirs and from those `among` them."""
    energy = float(among.sum(dtype=np.float64))
    return members.sum(0) / np.float32(np.sqrt(energy) if energy > 1e-12 else np.inf)
