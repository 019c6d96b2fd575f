"""Generation: prove that a photo's private half matches an identity, and publish its public half."""

import hashlib
from pathlib import Path

from necf_jax.data.decode import read_photo
from necf_jax.data.photo import Photo
from necf_jax.errors import InputError, VerificationError
from necf_jax.fingerprint.residual import grey
from necf_jax.fingerprint.split import take_half
from necf_jax.provenance.kept_model import reopen_observer
from necf_jax.provenance.pattern import Observer
from necf_jax.provenance.proof.consistency import SCALE
from necf_jax.provenance.proof.identity import (
    PUBLIC_RECORD,
    Secret,
    central_region,
    read_identity,
    read_secret,
)
from necf_jax.provenance.proof.proved import write_proved
from necf_jax.provenance.proof.setup import ProofSetup
from necf_jax.provenance.proof.statement import Witness
from necf_jax.provenance.proof.witness import quantise
from necf_jax.provenance.public_half import encode_public_half, natural_suffix
from necf_jax.provenance.records import new_folder, require_unused
from necf_jax.storage import StrPath


def prove_photo(
    photo: StrPath, identity: StrPath, setup: StrPath | ProofSetup, out: StrPath, *, context: str = ""
) -> float:
    """Make the folder `out` with the photo's public half and its proof, and return the NCC that was reached.

    `identity` and `setup` are folders. The proof holds for this `context` alone, such as a verifier's nonce.
    A photo that does not match is a `VerificationError`, and nothing is written.
    """
    require_unused(Path(out))
    keys = setup if isinstance(setup, ProofSetup) else ProofSetup(setup)
    public = read_identity(Path(identity, PUBLIC_RECORD))
    secret = read_secret(Path(identity), public)
    if keys.size != public.region.size:
        raise InputError(
            f"{keys.folder}: is for regions of size {keys.size}, and {identity} has {public.region.size}. "
            f"Use a set-up made with --size {public.region.size}."
        )
    original = read_photo(photo)
    observer = reopen_observer(secret.extractor, Path(identity), secret.window.split)
    witness = _witness(original, secret, observer)
    if not witness.correlates(public.thresholds):
        raise VerificationError(
            f"{photo}: correlates with {identity} by {witness.ncc():.3f}, and a proof needs "
            f"{public.thresholds.ncc / SCALE:.3f}. It is from another camera, or its centre is too dark, "
            "saturated or textured. Nothing was proved."
        )
    if not witness.is_consistent(public.thresholds):
        raise VerificationError(
            f"{photo}: its centre is not consistent with its denoised version. Nothing was proved. "
            "Use a photo that shows some detail there."
        )
    suffix = natural_suffix(original)
    image, _ = encode_public_half(original, secret.window.split, suffix)
    statement = public.statement(hashlib.sha256(image).digest(), context)
    with new_folder(Path(out)) as folder:
        write_proved(folder, image, suffix, statement, keys._prove(statement, witness))
    return witness.ncc()


def _witness(photo: Photo, secret: Secret, observer: Observer) -> Witness:
    cut = secret.window.cut(photo)
    _, inside = central_region(secret.window, len(secret.fingerprint))
    pattern = observer.pattern([observer.evidence(cut, "private")])
    luminance = grey(take_half(cut, "private", secret.window.split))
    return Witness(*quantise(luminance[inside], pattern[inside]), secret.fingerprint, secret.salt)
