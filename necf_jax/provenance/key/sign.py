"""Generation: rebuild the signing key from a photo's private half, and sign its public half."""

from pathlib import Path

from necf_jax.data.decode import read_photo
from necf_jax.errors import VerificationError
from necf_jax.provenance.kept_model import reopen_observer
from necf_jax.provenance.key.helper import read_key
from necf_jax.provenance.key.signed import require_replaceable, write_signed
from necf_jax.provenance.key.sketch import threshold
from necf_jax.provenance.key.spectrum import join, white_bands
from necf_jax.provenance.public_half import encode_public_half, suffix_for
from necf_jax.storage import StrPath


def sign_photo(photo: StrPath, key: StrPath, out: StrPath) -> float:
    """Write the photo's signed public half to `out`, and return its correlation with the key's fingerprint.

    `out` is a DNG, PNG or TIFF file, by its suffix.
    A photo that does not recover the key is a `VerificationError`, and nothing is written.
    """
    helper, public = read_key(Path(key))
    require_replaceable(Path(out))
    original = read_photo(photo)
    suffix = suffix_for(original, Path(out))
    observer = reopen_observer(helper.extractor, Path(key), helper.window.split)
    pattern = observer.pattern([observer.evidence(helper.window.cut(original), "private")])
    recovered = helper.recover(join(white_bands(pattern), helper.bands), public)
    if recovered is None:
        needed = threshold(helper.sketch.code.length, len(helper.sketch.kept))
        raise VerificationError(
            f"{photo}: does not recover the key in {key}, which takes a correlation of about {needed:.3f}. "
            "It is from another camera, or too dark, saturated or textured, or the key was altered. "
            "Nothing was signed."
        )
    signing_key, correlation = recovered
    write_signed(Path(out), *encode_public_half(original, helper.window.split, suffix), signing_key)
    return correlation
