"""The key's two stages: hide a secret under a camera's fingerprint, and rebuild it to sign a photo."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from necf_jax.errors import InputError, VerificationError, plain_arguments
from necf_jax.extraction.extractor import keep_model
from necf_jax.log import get_logger
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import PhotoLike
from necf_jax.photos.listing import Photos
from necf_jax.photos.photo import Photo
from necf_jax.provenance.halves import (
    encode_public_half,
    new_half_extractor,
    open_half_extractor,
    suffix_for,
)
from necf_jax.provenance.key.margin import SAFETY_FACTOR, Margin, plan_key
from necf_jax.provenance.key.polar import SECRET_BYTES
from necf_jax.provenance.key.signatures import (
    ORDERS,
    PublicKey,
    SigningKey,
    check_algorithm,
    read_public_key,
    require_replaceable,
    write_signed,
)
from necf_jax.provenance.key.sketch import (
    BANDS,
    Sketch,
    Vector,
    band_sizes,
    join_bands,
    make_sketch,
    parse_sketch,
    recovery_threshold,
    whitened_bands,
)
from necf_jax.provenance.notes import EnrolledPhotos, check_split, require_not_enrolled, row_noise
from necf_jax.provenance.photos import ADVICE_ON_PHOTOS, read_windows
from necf_jax.provenance.records import (
    Window,
    fields_digest,
    int_in,
    one_of,
    parse_signs,
    parse_window,
    record_format,
    to_b64,
)
from necf_jax.storage import StrPath, atomic_write, local_path
from necf_jax.storage.files import new_folder, require_unused

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)

WARNING_FACTOR = 2.0  # Warn if an outsider gets within this factor of the threshold, and so learns many bits.
KEY, PUBLIC_KEY = record_format("key", "key.json", 2, private=True), "public.pem"


@plain_arguments
def enroll_key(
    photos: Photos,
    out: StrPath,
    *,
    model: "StrPath | Model" = "default",
    crop: int = 1024,
    split: str = "pairs",
    algorithm: str = "ecdsa",
) -> Margin:
    """Make the key folder `out` from two or more photos of one camera, and return the key's margin.

    The key rests on the private half of the central `crop`×`crop` pixels, or of all if there are fewer.
    `algorithm` is "ecdsa" or "sm2". Photos too poor for a dependable key are an `InputError`.
    The photos themselves must never be published, and cannot be signed or proved.
    """
    check_algorithm(algorithm)
    out = local_path(out, "a key")
    require_unused(out)
    window, cuts, noises = read_windows(photos, crop, split)
    extractor = new_half_extractor(model, window.kind, split)
    plan = plan_key(extractor, cuts)
    _check_margin(plan.margin, cuts)
    secret = secrets.token_bytes(SECRET_BYTES)
    sketch = make_sketch(plan.vector, secret, plan.length)
    enrolled = EnrolledPhotos.of(noises)
    masked = _masked(enrolled.signs, secret)
    helper = HelperData(algorithm, extractor.base.record(), window, plan.bands, sketch, masked)
    with new_folder(out, private=True) as folder:
        write_key(folder, helper, helper.signing_key(secret).public)
        keep_model(extractor.base, folder)
    enrolled.note(cuts[0], out)
    check_split(cuts[0], np.sum(noises, 0), split, out)
    return plan.margin


def sign_photo(photo: PhotoLike, key: StrPath, out: StrPath) -> float:
    """Write the photo's signed public half to `out`, and return its correlation with the key's fingerprint.

    `out` is a DNG, PNG or TIFF file, by its suffix.
    A photo that does not recover the key is a `VerificationError`, and an enrolled one, or a copy of one, an
    `InputError`. Nothing is then written.
    """
    key, out = local_path(key, "a key"), local_path(out, "a signed photo")
    helper, public = read_key(key)
    require_replaceable(out)
    original = read_photo(photo)
    suffix = suffix_for(original, out)
    extractor = open_half_extractor(helper.extractor, key, helper.window.split)
    fingerprint = extractor.fingerprint([extractor.evidence(helper.window.cut(original), "private")])
    vector = join_bands(whitened_bands(fingerprint), helper.bands)
    if (secret := helper.recover(vector, public)) is None:
        needed = recovery_threshold(helper.sketch.code.length, len(helper.sketch.kept))
        raise VerificationError(
            f"{original.path}: does not recover the key in {key}, which takes a correlation of about "
            f"{needed:.3f}. It is from another camera, or too dark, saturated or textured, or the key was "
            "altered. Nothing was signed."
        )
    noise = row_noise(original)
    require_not_enrolled(original, noise, EnrolledPhotos(_masked(helper.enrolled, secret)), key)
    check_split(original, noise, helper.window.split, key)
    if original.digest in helper.withheld:
        logger.warning(
            "%s is one of the photos that %s was enrolled from, whose public halves would help an outsider "
            "to recover that key. Do not publish %s.",
            *(original.path, key, out),
        )
    write_signed(out, *encode_public_half(original, helper.window.split, suffix), helper.signing_key(secret))
    return helper.sketch.correlation(vector, secret)


def _masked(data: bytes, secret: bytes) -> bytes:
    """Encrypt or decrypt. In the clear, the enrolled photos' noise would help an outsider."""
    stream = hashlib.shake_256(b"necf enrolled" + secret).digest(len(data))
    return (int.from_bytes(data) ^ int.from_bytes(stream)).to_bytes(len(data))


def _check_margin(margin: Margin, photos: Sequence[Photo]) -> None:
    subject = f"{photos[0].path} and {len(photos) - 1} more"
    if margin.typical < SAFETY_FACTOR * margin.threshold:
        raise InputError(
            f"{subject}: too poor for a dependable key. They correlate by {margin.typical:.3f}, and "
            f"{SAFETY_FACTOR * margin.threshold:.3f} is needed. {ADVICE_ON_PHOTOS}, or use a larger `crop`."
        )
    if SAFETY_FACTOR * margin.outsider > margin.threshold:
        raise InputError(
            f"{subject}: their public rows give the private ones away (correlation {margin.outsider:.3f}, "
            f"and {margin.threshold:.3f} recovers the key). {ADVICE_ON_PHOTOS}, in RAW."
        )
    if len(set(margin.scenes)) < 2:
        logger.warning("%s: all show one scene, so other photos may reach less than forecast.", subject)
    if WARNING_FACTOR * margin.outsider > margin.threshold:
        logger.warning(
            "Many published halves would let an outsider reach a correlation of about %.3f, and %.3f "
            "recovers the key. Keep the key folder secret. More photos, bright and smooth, widen the gap.",
            margin.outsider,
            margin.threshold,
        )
    for photo, score in zip(photos, margin.photos, strict=True):
        if score < margin.threshold:
            logger.warning(
                "%s: photos like it are forecast to reach only %.3f, and will not sign.", photo.path, score
            )


@dataclass(frozen=True)
class HelperData:
    """What a key folder stores beside the public key, and from which a photo rebuilds the signing key."""

    algorithm: str
    extractor: dict[str, Any]
    window: Window
    bands: tuple[int, ...]
    sketch: Sketch
    enrolled: bytes  # `EnrolledPhotos`, masked by the secret. Version 1 has none.
    withheld: tuple[str, ...] = ()  # Version 1's digests of photos to warn of. The key ignores them.

    def record(self) -> dict[str, Any]:
        return {
            "algorithm": self.algorithm,
            "extractor": self.extractor,
            "window": self.window.record(),
            "bands": list(self.bands),
            "sketch": self.sketch.record(),
        } | ({"enrolled": to_b64(self.enrolled)} if self.enrolled else {})

    def signing_key(self, secret: bytes) -> SigningKey:
        """Derive the key from the secret and all the helper data, so that altered data gives another key."""
        return SigningKey(self.algorithm, secret, bytes.fromhex(fields_digest(self.record())))

    def recover(self, vector: Vector, public: PublicKey) -> bytes | None:
        """The secret behind `public`, or None if `vector` does not recover it."""
        found = self.sketch.candidates(vector)
        return next((secret for secret in found if self.signing_key(secret).public == public), None)


def write_key(folder: Path, helper: HelperData, public: PublicKey) -> None:
    KEY.write(folder, {**helper.record(), "public_key": public.point.hex()})
    with atomic_write(folder / PUBLIC_KEY) as file:
        file.write(public.pem())


def read_key(folder: Path) -> tuple[HelperData, PublicKey]:
    with KEY.reading(folder) as fields:
        window = parse_window(fields["window"])
        bands = tuple(int_in(band, 0, BANDS - 1) for band in fields["bands"])
        if len(set(bands)) != len(bands):
            raise ValueError("it lists a band twice")
        sizes = band_sizes(window.half_shape)
        sketch = parse_sketch(fields["sketch"], sum(sizes[band] for band in bands))
        algorithm, withheld = one_of(fields["algorithm"], ORDERS), tuple(fields.get("withheld", ()))
        enrolled = parse_signs(fields.get("enrolled", ""))
        helper = HelperData(algorithm, dict(fields["extractor"]), window, bands, sketch, enrolled, withheld)
        public = PublicKey(helper.algorithm, bytes.fromhex(fields["public_key"]))
    if read_public_key(folder / PUBLIC_KEY) != public:
        raise InputError(
            f"{folder / PUBLIC_KEY}: belongs to another key than {KEY.name}. Restore it from a copy."
        )
    return helper, public
