"""The proof's two stages: commit to the signs of a camera's fingerprint, and prove that a photo matches."""

import hashlib
import logging
import secrets
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Int

from necf_jax import ops
from necf_jax.arguments import plain_arguments
from necf_jax.errors import InputError, VerificationError
from necf_jax.extraction.methods import grey
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import PhotoLike
from necf_jax.photos.listing import Photos
from necf_jax.photos.photo import Photo, take_half
from necf_jax.provenance.pattern import Observer, Plane, keep_model, new_observer, reopen_observer
from necf_jax.provenance.photo_set import BETTER_PHOTOS, all_but, read_windows, require_one_sensor
from necf_jax.provenance.proof.commitment import ORDER, commit
from necf_jax.provenance.proof.consistency import SCALE
from necf_jax.provenance.proof.identity import (
    IDENTITY,
    Identity,
    Secret,
    central_region,
    read_identity,
    read_secret,
    write_identity,
)
from necf_jax.provenance.proof.proved import write_proved
from necf_jax.provenance.proof.setup import ProofSetup
from necf_jax.provenance.proof.statement import MAX_PIXEL, RESIDUAL_RANGE, Witness, thresholds_for
from necf_jax.provenance.public_half import encode_public_half, natural_suffix
from necf_jax.storage import StrPath, local_path
from necf_jax.storage.files import new_folder, require_unused

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = logging.getLogger(__name__)

# The pixels around the region from which the filters learn the photo's noise.
CONTEXT = 512


# The residual's deviation in levels of O: fine enough to round, and small enough to fit its range.
DEVIATIONS = (1.5, 10.0)
# Of the noise. Were all of it removed from a smooth region, O and D would have no edges in common.
REMOVED = 0.4
MEDIAN_MAGNITUDE = 0.6745  # Of a standard normal value.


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
    window, cuts = read_windows(photos, CONTEXT, split)
    if size > min(window.half_shape):
        raise InputError(
            f"{cuts[0].path}: half of its rows do not hold a region of {size}×{size}. Give a smaller `size`."
        )
    observer = new_observer(model, window.kind, split)
    evidence = [observer.evidence(cut, "private") for cut in cuts]
    singles = [observer.pattern([each]) for each in evidence]
    require_one_sensor(cuts, singles)

    region, inside = central_region(window, size)
    scores = [
        float(ops.ncc(observer.pattern(all_but(evidence, index), fill=True)[inside] >= 0, single[inside]))
        for index, single in enumerate(singles)
    ]
    typical = _judge(scores, thresholds.ncc / SCALE, cuts)

    fingerprint, salt = observer.pattern(evidence, fill=True)[inside] >= 0, secrets.randbelow(ORDER)
    secret = Secret(fingerprint, salt, window, observer.extractor.record())
    with new_folder(out, private=True) as folder:
        write_identity(folder, Identity(commit(fingerprint, salt), region, thresholds), secret)
        keep_model(observer, folder)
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


def prove_photo(
    photo: PhotoLike, identity: StrPath, setup: StrPath | ProofSetup, out: StrPath, *, context: str = ""
) -> float:
    """Make the folder `out` with the photo's public half and its proof, and return the NCC that was reached.

    `identity` and `setup` are folders. The proof holds for this `context` alone, such as a verifier's nonce.
    A photo that does not match is a `VerificationError`, and nothing is written.
    """
    identity, out = local_path(identity, "an identity"), local_path(out, "a proof")
    require_unused(out)
    keys = setup if isinstance(setup, ProofSetup) else ProofSetup(setup)
    public = read_identity(identity / IDENTITY.name)
    secret = read_secret(identity, public)
    if keys.size != public.region.size:
        raise InputError(
            f"{keys.folder}: is for regions of size {keys.size}, and {identity} has {public.region.size}. "
            f"Use a set-up made with `size={public.region.size}`."
        )
    original = read_photo(photo)
    observer = reopen_observer(secret.extractor, identity, secret.window.split)
    witness = _witness(original, secret, observer)
    if not witness.correlates(public.thresholds):
        raise VerificationError(
            f"{original.path}: correlates with {identity} by {witness.ncc():.3f}, and a proof needs "
            f"{public.thresholds.ncc / SCALE:.3f}. It is from another camera, or its centre is too dark, "
            "saturated or textured. Nothing was proved."
        )
    if not witness.is_consistent(public.thresholds):
        raise VerificationError(
            f"{original.path}: its centre is not consistent with its denoised version. Nothing was proved. "
            "Use a photo that shows some detail there."
        )
    suffix = natural_suffix(original)
    image, _ = encode_public_half(original, secret.window.split, suffix)
    statement = public.statement(hashlib.sha256(image).digest(), context)
    with new_folder(out) as folder:
        write_proved(folder, image, suffix, statement, keys._prove(statement, witness))
    return witness.ncc()


def _witness(photo: Photo, secret: Secret, observer: Observer) -> Witness:
    cut = secret.window.cut(photo)
    _, inside = central_region(secret.window, len(secret.fingerprint))
    pattern = observer.pattern([observer.evidence(cut, "private")])
    luminance = grey(take_half(cut, "private", secret.window.split))
    return Witness(*quantise(luminance[inside], pattern[inside]), secret.fingerprint, secret.salt)


def quantise(
    luminance: Plane, pattern: Plane
) -> tuple[Int[np.ndarray, "height width"], Int[np.ndarray, "height width"]]:
    """The integers O and D. O spans the circuit's range, and D is O less the photo's own noise pattern."""
    scaled = np.maximum(luminance, 0) * (MAX_PIXEL / max(float(luminance.max()), 1e-6))
    original = np.rint(scaled).astype(np.int64)
    # A mixed difference over two pixels compares one colour of a mosaic, and doubles the noise.
    across = scaled[:, 2:] - scaled[:, :-2]
    noise = np.median(np.abs(across[2:] - across[:-2])) / (2 * MEDIAN_MAGNITUDE)
    residual = np.clip(np.rint(np.clip(REMOVED * noise, *DEVIATIONS) * pattern), *RESIDUAL_RANGE).astype(
        np.int64
    )
    return original, np.clip(original - residual, 0, MAX_PIXEL)
