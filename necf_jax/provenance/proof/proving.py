"""Proving that photos match an identity."""

import hashlib
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
from jaxtyping import Int

from necf_jax.arguments import plain_arguments
from necf_jax.errors import InputError, VerificationError
from necf_jax.extraction.methods import grey
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import PhotoLike
from necf_jax.photos.faults import settle_faults
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.photo import Photo, take_half
from necf_jax.progress import track
from necf_jax.provenance.observer import Observer, Pixels, reopen_observer
from necf_jax.provenance.proof.consistency import SCALE
from necf_jax.provenance.proof.identity import (
    IDENTITY,
    Secret,
    central_region,
    read_identity,
    read_secret,
)
from necf_jax.provenance.proof.proved import verify_proof, write_proved
from necf_jax.provenance.proof.setup import VERIFICATION_KEY, ProofSetup
from necf_jax.provenance.proof.statement import MAX_PIXEL, RESIDUAL_RANGE, Witness
from necf_jax.provenance.public_half import encode_public_half, natural_suffix
from necf_jax.provenance.splits import SplitCheck
from necf_jax.storage import StrPath, local_path
from necf_jax.storage.client import BucketError
from necf_jax.storage.files import new_folder, require_unused

# The residual's deviation in levels of O: fine enough to round, and small enough to fit its range.
DEVIATIONS = (1.5, 10.0)
# Of the noise. Were all of it removed from a smooth region, O and D would have no edges in common.
REMOVED = 0.4
MEDIAN_MAGNITUDE = 0.6745  # Of a standard normal value.


def prove_photo(
    photo: PhotoLike, identity: StrPath, setup: StrPath | ProofSetup, out: StrPath, *, context: str = ""
) -> float:
    """Make the folder `out` with the photo's public half and its proof, and return the NCC that was reached.

    `identity` and `setup` are folders. The proof holds for this `context` alone, such as a verifier's nonce.
    A photo that does not match is a `VerificationError`, and nothing is written.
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
    namesakes, proved, faults = Counter(path.stem.casefold() for path in paths), {}, list[Exception]()
    for path in track(paths, "Proving"):
        try:
            photo = read_photo(path)
            name = path.stem if namesakes[path.stem.casefold()] == 1 else f"{path.stem}-{photo.digest[:8]}"
            proved[out / name] = prover.prove(photo, out / name)
        except (InputError, VerificationError) as error:
            if prover.is_broken or isinstance(error, BucketError):
                raise
            faults.append(error)
    try:
        settle_faults(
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
        self.observer = reopen_observer(secret.extractor, self.folder, secret.window.split)
        self.is_broken = False
        """Whether the set-up has failed, as it then would for every photo."""
        self._split_checked = False

    def prove(self, original: Photo, out: Path) -> float:
        witness, split = self._matching(original), self.secret.window.split
        if not self._split_checked:
            SplitCheck(original).settle(split, self.folder)
            self._split_checked = True
        suffix = natural_suffix(original)
        image, _ = encode_public_half(original, split, suffix)
        statement = self.public.statement(hashlib.sha256(image).digest(), self.context)
        if not self._is_proved(out, image):
            with new_folder(out) as folder:
                self.is_broken = True
                proof = self.keys._prove(statement, witness)
                self.is_broken = False
                write_proved(folder, image, suffix, statement, proof)
        return witness.ncc()

    def _is_proved(self, out: Path, image: bytes) -> bool:
        with suppress(InputError, VerificationError):
            keys = self.folder / IDENTITY.name, self.keys.folder / VERIFICATION_KEY
            return out.is_dir() and verify_proof(out, *keys, context=self.context).read_bytes() == image
        return False

    def _matching(self, photo: Photo) -> Witness:
        witness, thresholds = _witness(photo, self.secret, self.observer), self.public.thresholds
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


def _witness(photo: Photo, secret: Secret, observer: Observer) -> Witness:
    cut = secret.window.cut(photo)
    _, inside = central_region(secret.window, len(secret.fingerprint))
    fingerprint = observer.fingerprint([observer.evidence(cut, "private")])
    luminance = grey(take_half(cut, "private", secret.window.split))
    return Witness(*quantise(luminance[inside], fingerprint[inside]), secret.fingerprint, secret.salt)


def quantise(
    luminance: Pixels, fingerprint: Pixels
) -> tuple[Int[np.ndarray, "height width"], Int[np.ndarray, "height width"]]:
    """The integers O and D. O spans the circuit's range, and D is O less the photo's own fingerprint."""
    scaled = np.maximum(luminance, 0) * (MAX_PIXEL / max(float(luminance.max()), 1e-6))
    original = np.rint(scaled).astype(np.int64)
    # A mixed difference over two pixels compares one colour of a mosaic, and doubles the noise.
    across = scaled[:, 2:] - scaled[:, :-2]
    noise = np.median(np.abs(across[2:] - across[:-2])) / (2 * MEDIAN_MAGNITUDE)
    residual = np.clip(np.rint(np.clip(REMOVED * noise, *DEVIATIONS) * fingerprint), *RESIDUAL_RANGE).astype(
        np.int64
    )
    return original, np.clip(original - residual, 0, MAX_PIXEL)
