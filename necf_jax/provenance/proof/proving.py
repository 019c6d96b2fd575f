"""The owner's side: committing to the signs of a camera's fingerprint, and proving that photos match it."""

import hashlib
import secrets
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Int

from necf_jax import ops
from necf_jax.errors import InputError, VerificationError, plain_arguments
from necf_jax.extraction.extractor import keep_model
from necf_jax.extraction.programs import grey
from necf_jax.log import get_logger, track
from necf_jax.photos.decode import raise_or_skip, read_photo
from necf_jax.photos.entries import PhotoLike
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.photo import Photo, take_half
from necf_jax.provenance.halves import (
    HalfExtractor,
    Pixels,
    default_suffix,
    encode_public_half,
    new_half_extractor,
    open_half_extractor,
)
from necf_jax.provenance.notes import EnrolledPhotos, check_split, require_not_enrolled, row_noise
from necf_jax.provenance.photos import ADVICE_ON_PHOTOS, read_windows, require_one_sensor
from necf_jax.provenance.proof.identity import (
    IDENTITY,
    Identity,
    IdentitySecret,
    central_region,
    read_identity,
    read_secret,
    write_identity,
)
from necf_jax.provenance.proof.proved import verify_proof, write_proved
from necf_jax.provenance.proof.setup import VERIFICATION_KEY, ProofSetup
from necf_jax.provenance.proof.statement import (
    MAX_PIXEL,
    PRIME,
    RESIDUAL_RANGE,
    SCALE,
    Witness,
    commit,
    thresholds_for,
)
from necf_jax.storage import StrPath, local_path
from necf_jax.storage.files import new_folder, require_unused
from necf_jax.storage.gcs import BucketError

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)

WINDOW_SIDE = 512  # Larger than any region, since the filters estimate the noise from the pixels around it.
# The residual's standard deviation, in levels of O: large enough to round, and small enough to fit its range.
RESIDUAL_STD_RANGE = (1.5, 10.0)
NOISE_REMOVED = 0.4  # With all of the noise removed from a smooth region, O and D would share no edges.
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
    window, cuts, noises = read_windows(photos, WINDOW_SIDE, split)
    if size > min(window.half_shape):
        raise InputError(
            f"{cuts[0].path}: half of its rows do not hold a region of {size}×{size}. Give a smaller `size`."
        )
    extractor = new_half_extractor(model, window.kind, split)
    evidence = [extractor.evidence(cut, "private") for cut in cuts]
    singles = [extractor.fingerprint([each]) for each in evidence]
    require_one_sensor(cuts, singles)

    region, inside = central_region(window, size)
    others = (extractor.fingerprint(evidence[:n] + evidence[n + 1 :], fill=True) for n in range(len(cuts)))
    scores = [float(ops.ncc(a[inside] >= 0, b[inside])) for a, b in zip(others, singles, strict=True)]
    typical = _check_margin(scores, thresholds.ncc / SCALE, cuts)

    fingerprint = extractor.fingerprint(evidence, fill=True)[inside] >= 0
    salt = secrets.randbelow(PRIME)
    secret = IdentitySecret(
        fingerprint, salt, window, extractor.base.record(), EnrolledPhotos.of(noises).signs
    )
    with new_folder(out, private=True) as folder:
        write_identity(folder, Identity(commit(fingerprint, salt), region, thresholds), secret)
        keep_model(extractor.base, folder)
    check_split(cuts[0], np.sum(noises, 0), split, out)
    return IdentityMargin(typical, thresholds.ncc / SCALE)


def prove_photo(
    photo: PhotoLike, identity: StrPath, setup: StrPath | ProofSetup, out: StrPath, *, context: str = ""
) -> float:
    """Make the folder `out` with the photo's public half and its proof, and return the NCC that was reached.

    `identity` and `setup` are folders. The proof holds for this `context` alone, such as a verifier's nonce.
    A photo that does not match is a `VerificationError`, and an enrolled one an `InputError`. Nothing is then
    written.
    """
    out = local_path(out, "a proof")
    require_unused(out)
    return _Prover(identity, setup, context).prove(read_photo(photo), out)


@plain_arguments
def prove_photos(
    photos: Photos,
    identity: StrPath,
    setup: StrPath | ProofSetup,
    out: StrPath,
    *,
    context: str = "",
    skip_bad: bool = False,
) -> dict[Path, float]:
    """`prove_photo` for each, into a sub-folder of `out` with its name. Returns those with their NCC.

    The proving key is loaded once. A second call keeps the proofs that are there. Photos that cannot be read
    or do not match raise their error after all others are done, unless `skip_bad` is set.
    """
    out, prover = local_path(out, "a proof"), _Prover(identity, setup, context)
    paths = list(dict.fromkeys(entry.path for entry in list_photos(photos, need_cameras=False)))
    stem_counts, proved, faults = Counter(path.stem.casefold() for path in paths), {}, list[Exception]()
    for path in track(paths, "Proving"):
        try:
            photo = read_photo(path)
            name = path.stem if stem_counts[path.stem.casefold()] == 1 else f"{path.stem}-{photo.digest[:8]}"
            proved[out / name] = prover.prove(photo, out / name)
        except (InputError, VerificationError) as error:
            if prover.setup_failed or isinstance(error, BucketError):
                raise
            faults.append(error)
    try:
        raise_or_skip(
            map(str, faults), f"Proved into {out}: {len(proved)}.", skip_bad=skip_bad, any_good=bool(proved)
        )
    except InputError as error:
        if all(isinstance(fault, VerificationError) for fault in faults):
            raise VerificationError(str(error)) from None
        raise
    return proved


class _Prover:
    """One identity and one set-up, opened once."""

    def __init__(self, identity: StrPath, setup: StrPath | ProofSetup, context: str) -> None:
        self.folder, self.context = local_path(identity, "an identity"), context
        self.keys = keys = setup if isinstance(setup, ProofSetup) else ProofSetup(setup)
        self.public = public = read_identity(self.folder / IDENTITY.name)
        self.secret = secret = read_secret(self.folder, public)
        if keys.size != public.region.size:
            raise InputError(
                f"{keys.folder}: is for regions of size {keys.size}, and {self.folder} has "
                f"{public.region.size}. Use a set-up made with `size={public.region.size}`."
            )
        self.extractor = open_half_extractor(secret.extractor, self.folder, secret.window.split)
        self.setup_failed = False  # It would then fail for every photo.
        self._split_checked = False

    def prove(self, original: Photo, out: Path) -> float:
        witness, split = self._checked_witness(original), self.secret.window.split
        noise = row_noise(original)
        require_not_enrolled(original, noise, EnrolledPhotos(self.secret.enrolled), self.folder)
        if not self._split_checked:
            check_split(original, noise, split, self.folder)
            self._split_checked = True
        suffix = default_suffix(original)
        image, _ = encode_public_half(original, split, suffix)
        statement = self.public.statement(hashlib.sha256(image).digest(), self.context)
        if not self._is_proved(out, image):
            with new_folder(out) as folder:
                self.setup_failed = True
                proof = self.keys._prove(statement, witness)
                self.setup_failed = False
                write_proved(folder, image, suffix, statement, proof)
        return witness.ncc()

    def _is_proved(self, out: Path, image: bytes) -> bool:
        with suppress(InputError, VerificationError):
            keys = self.folder / IDENTITY.name, self.keys.folder / VERIFICATION_KEY
            return out.is_dir() and verify_proof(out, *keys, context=self.context).read_bytes() == image
        return False

    def _checked_witness(self, photo: Photo) -> Witness:
        witness, thresholds = _witness(photo, self.secret, self.extractor), self.public.thresholds
        if not witness.correlates(thresholds):
            raise VerificationError(
                f"{photo.path}: correlates with {self.folder} by {witness.ncc():.3f}, and a proof needs "
                f"{thresholds.ncc / SCALE:.3f}. It is from another camera, or its centre is too dark, "
                "saturated or textured. Nothing was proved."
            )
        if not witness.is_consistent(thresholds):
            raise VerificationError(
                f"{photo.path}: its centre is not consistent with its denoised version. Nothing was proved. "
                "Use a photo that shows some detail there."
            )
        return witness


def _check_margin(scores: Sequence[float], needed: float, photos: Sequence[Photo]) -> float:
    typical = float(np.median(scores))
    if typical <= needed:
        raise InputError(
            f"{photos[0].path} and {len(photos) - 1} more: too poor for a region of this size. They "
            f"correlate by {typical:.3f}, and a proof needs {needed:.3f}. {ADVICE_ON_PHOTOS}, "
            "or use a larger `size`."
        )
    for photo, score in zip(photos, scores, strict=True):
        if score <= needed:
            logger.warning("%s correlates by only %.3f: photos like it will not prove.", photo.path, score)
    return typical


def _witness(photo: Photo, secret: IdentitySecret, extractor: HalfExtractor) -> Witness:
    cut = secret.window.cut(photo)
    _, inside = central_region(secret.window, len(secret.fingerprint))
    fingerprint = extractor.fingerprint([extractor.evidence(cut, "private")])
    luminance = grey(take_half(cut, "private", secret.window.split))
    return Witness(*quantise(luminance[inside], fingerprint[inside]), secret.fingerprint, secret.salt)


def quantise(
    luminance: Pixels, fingerprint: Pixels
) -> tuple[Int[np.ndarray, "height width"], Int[np.ndarray, "height width"]]:
    """The circuit's integer images: the original O at full range, and D = O − the photo's fingerprint."""
    scaled = np.maximum(luminance, 0) * (MAX_PIXEL / max(float(luminance.max()), 1e-6))
    original = np.rint(scaled).astype(np.int64)
    # A mixed difference over two pixels compares one colour of a mosaic, and doubles the noise.
    across = scaled[:, 2:] - scaled[:, :-2]
    noise = np.median(np.abs(across[2:] - across[:-2])) / (2 * MEDIAN_MAGNITUDE)
    deviation = np.clip(NOISE_REMOVED * noise, *RESIDUAL_STD_RANGE)
    residual = np.clip(np.rint(deviation * fingerprint), *RESIDUAL_RANGE).astype(np.int64)
    return original, np.clip(original - residual, 0, MAX_PIXEL)
