"""Committing to the signs of a camera's fingerprint."""

import secrets
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from necf_jax import ops
from necf_jax.arguments import plain_arguments
from necf_jax.errors import InputError
from necf_jax.extraction.kept_model import keep_model
from necf_jax.log import get_logger
from necf_jax.photos.listing import Photos
from necf_jax.photos.photo import Photo
from necf_jax.provenance.observer import new_observer
from necf_jax.provenance.photo_set import BETTER_PHOTOS, all_but, read_windows, require_one_sensor
from necf_jax.provenance.proof.commitment import ORDER, commit
from necf_jax.provenance.proof.consistency import SCALE
from necf_jax.provenance.proof.identity import (
    Identity,
    Secret,
    central_region,
    write_identity,
)
from necf_jax.provenance.proof.statement import thresholds_for
from necf_jax.storage import StrPath, local_path
from necf_jax.storage.files import new_folder, require_unused

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)

# The pixels around the region from which the filters learn the photo's noise.
CONTEXT = 512


class IdentityMargin(NamedTuple):
    """The NCC that the camera's photos typically reach in the proved region, and what a proof needs."""

    typical: float
    needed: float


@plain_arguments
def enroll_identity(
    photos: Photos,
    out: StrPath,
    *,
    size: int = 64,
    false_accept_rate: float = 1e-4,
    model: "StrPath | Model" = "default",
    split: str = "pairs",
) -> IdentityMargin:
    """Make the identity folder `out` from two or more photos of one camera.

    Proofs will be about the central `size`×`size` pixels of the private half, where another camera's photo
    passes at `false_accept_rate`. Photos that typically fall short are an `InputError`.
    """
    thresholds = thresholds_for(size, false_accept_rate)
    out = local_path(out, "an identity")
    require_unused(out)
    window, cuts, splits = read_windows(photos, CONTEXT, split)
    if size > min(window.half_shape):
        raise InputError(
            f"{cuts[0].path}: half of its rows do not hold a region of {size}×{size}. Give a smaller `size`."
        )
    observer = new_observer(model, window.kind, split)
    evidence = [observer.evidence(cut, "private") for cut in cuts]
    singles = [observer.fingerprint([each]) for each in evidence]
    require_one_sensor(cuts, singles)

    region, inside = central_region(window, size)
    scores = [
        float(ops.ncc(observer.fingerprint(all_but(evidence, index), fill=True)[inside] >= 0, single[inside]))
        for index, single in enumerate(singles)
    ]
    typical = _judge(scores, thresholds.ncc / SCALE, cuts)

    fingerprint, salt = observer.fingerprint(evidence, fill=True)[inside] >= 0, secrets.randbelow(ORDER)
    secret = Secret(fingerprint, salt, window, observer.extractor.record())
    with new_folder(out, private=True) as folder:
        write_identity(folder, Identity(commit(fingerprint, salt), region, thresholds), secret)
        keep_model(observer.extractor, folder)
    splits.settle(split, out)
    return IdentityMargin(typical, thresholds.ncc / SCALE)


def _judge(scores: Sequence[float], needed: float, photos: Sequence[Photo]) -> float:
    typical = float(np.median(scores))
    if typical <= needed:
        raise InputError(
            f"{photos[0].path} and {len(photos) - 1} more: too poor for a region of this size. They "
            f"correlate by {typical:.3f}, and a proof needs {needed:.3f}. {BETTER_PHOTOS}, "
            "or use a larger `size`."
        )
    for photo, score in zip(photos, scores, strict=True):
        if score <= needed:
            logger.warning("%s correlates by only %.3f: photos like it will not prove.", photo.path, score)
    return typical
