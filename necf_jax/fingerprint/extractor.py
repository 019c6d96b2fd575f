"""From photos to fingerprints."""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from necf_jax.data.decode import read_photo
from necf_jax.data.photo import Photo
from necf_jax.data.prefetch import prefetch
from necf_jax.errors import InputError
from necf_jax.fingerprint.devices import TileRunner
from necf_jax.fingerprint.mle import Evidence, evidence_of
from necf_jax.fingerprint.residual import Method, grey, network_method, wavelet_method
from necf_jax.fingerprint.settings import Settings
from necf_jax.fingerprint.split import take_half
from necf_jax.ops.notch import postprocessing_for
from necf_jax.runtime import enable_compilation_cache
from necf_jax.storage import StrPath

if TYPE_CHECKING:
    from necf_jax.models.model import Model

KINDS = ("raw", "processed")
SHIPPED_NAMES = tuple(f"default-{kind}" for kind in KINDS)
WAVELET_DIGEST = "wavelet-db4-4-5"

# By whether the method estimates K.
_POSTPROCESS = {estimates_k: jax.jit(postprocessing_for(estimates_k)) for estimates_k in (False, True)}


class Extractor:
    """Turns photos into fingerprints, on all of this process's devices.

    Args:
        model: `"default"` (a shipped network, chosen by the kind of photo), `"wavelet"`, the path of an
            exported model, a run folder or the authors' `.pth`, or a `Model`.
        crop: use the central `crop`×`crop` pixels only.
        half: use the `"private"` or the `"public"` half of the rows only.
        split: halve by row `"pairs"`, which keeps a Bayer mosaic, or by the paper's single `"rows"`.
        postprocess: apply zero-mean filtering and remove the peaks of the spectrum.
        precision: of a network's convolutions: `"float32"`, `"tf32"` or `"bfloat16"`.
        preset: `"photonecf"` reads photos as the paper's authors do.
    """

    def __init__(
        self,
        model: "StrPath | Model" = "default",
        *,
        crop: int | None = None,
        half: str | None = None,
        split: str = "pairs",
        postprocess: bool = True,
        precision: str = "float32",
        preset: str | None = None,
    ) -> None:
        self.settings = Settings(crop, half, split, postprocess, precision, preset)
        self._name, self._digest, self._methods = _open(model, precision)
        enable_compilation_cache()
        self._runner = TileRunner()

    def fingerprint(self, *photos: StrPath | Photo) -> np.ndarray:
        """The fingerprint of one photo, or the maximum-likelihood one of several: float32 (height, width)."""
        sample = list(prefetch(lambda one: one if isinstance(one, Photo) else self.read(one), photos))
        ((_, fingerprint),) = self.fingerprints([sample])
        return fingerprint

    def fingerprints(
        self, samples: Iterable[Sequence[Photo]]
    ) -> Iterator[tuple[Sequence[Photo], np.ndarray]]:
        """Each sample of photos from `read` with its fingerprint, in order. Reads a few ahead."""
        estimates = self._estimates(samples)
        return prefetch(lambda item: (item[0], self.finish(item[1])), estimates, workers=1)

    def read(self, path: StrPath) -> Photo:
        """The pixels that these settings use: cropped, then halved."""
        settings = self.settings
        photo = read_photo(path, crop=settings.crop, preset=settings.preset)
        return take_half(photo, settings.half, settings.split) if settings.half else photo

    def residuals(self, photos: Iterable[Photo]) -> Iterator[tuple[Photo, np.ndarray]]:
        """Each photo with its noise residual before post-processing, in order."""
        return self._runner.residuals(photos, lambda photo: self._methods[photo.kind])

    def evidence(self, photo: Photo, residual: np.ndarray) -> Evidence:
        """What the photo adds to a fingerprint of several: add these up, `estimate` and `finish`."""
        return evidence_of(residual, grey(photo), self._methods[photo.kind].estimates_k)

    def finish(self, residual: np.ndarray) -> np.ndarray:
        """The fingerprint for a residual or an estimate."""
        clean = _POSTPROCESS[self._methods["raw"].estimates_k]
        result = np.asarray(clean(residual) if self.settings.postprocess else residual, np.float32)
        if not np.isfinite(result).all():
            raise InputError(f"{self._name}: gave values that are not finite. Use another model.")
        return result

    def method(self, photo: Photo) -> str:
        """The name of the extractor that serves this photo, such as `default-raw`."""
        return self._methods[photo.kind].name

    def record(self) -> dict[str, Any]:
        """The model and settings, as JSON to keep with the fingerprints."""
        return {"model": self._name, "digest": self._digest, "settings": asdict(self.settings)}

    def require_same(self, record: Mapping[str, Any], source: StrPath) -> None:
        """Refuse to mix with the fingerprints in `source`, unless they were made as this would make them."""
        name, digest, settings = _parse(record, source)
        differences = [
            f"{key} {theirs!r}, not {ours!r}"
            for (key, theirs), ours in zip(
                asdict(settings).items(), asdict(self.settings).values(), strict=True
            )
            if theirs != ours
        ]
        if digest != self._digest:
            differences.insert(0, f"model {name} ({digest[:12]}), not {self._name} ({self._digest[:12]})")
        if differences:
            raise InputError(
                f"{source}: was made with {'; '.join(differences)}. Such fingerprints cannot be compared. "
                "Use the same model and settings, or another folder."
            )

    @classmethod
    def from_record(
        cls, record: Mapping[str, Any], model: "StrPath | Model | None" = None, source: StrPath = "the record"
    ) -> "Extractor":
        """The extractor that wrote `record`. Give `model` if its file has moved."""
        name, _, settings = _parse(record, source)
        if model is None and name not in ("default", "wavelet", *SHIPPED_NAMES) and not Path(name).exists():
            raise InputError(f"{source}: its model, {name}, is not there. Say where it is with --model.")
        extractor = cls(name if model is None else model, **asdict(settings))
        extractor.require_same(record, source)
        return extractor

    def _estimates(self, samples: Iterable[Sequence[Photo]]) -> Iterator[tuple[Sequence[Photo], np.ndarray]]:
        waiting: deque[Sequence[Photo]] = deque()

        def photos() -> Iterator[Photo]:
            for sample in samples:
                self._check_alike(sample)
                waiting.append(sample)
                yield from sample

        residuals = self.residuals(photos())
        for photo, residual in residuals:
            sample = waiting.popleft()
            if len(sample) > 1:
                others = (self.evidence(*next(residuals)) for _ in sample[1:])
                residual = sum(others, self.evidence(photo, residual)).estimate()
            yield sample, residual

    def _check_alike(self, sample: Sequence[Photo]) -> None:
        if not sample:
            raise InputError("A fingerprint needs a photo. Give one or more.")
        first = sample[0]
        for photo in sample[1:]:
            if photo.pixels.shape[:2] != first.pixels.shape[:2]:
                sizes = [f"{p.path} is {p.pixels.shape[1]}×{p.pixels.shape[0]}" for p in (first, photo)]
                raise InputError(
                    f"{' and '.join(sizes)}, so they cannot be combined. Use photos of one size."
                )
            if self.method(photo) != self.method(first):
                raise InputError(
                    f"{first.path} is {first.kind} and {photo.path} is {photo.kind}, so they cannot be "
                    "combined. Use photos of one kind."
                )


def _open(model: "StrPath | Model", precision: str) -> tuple[str, str, dict[str, Method]]:
    """The model's name for the record, its digest, and the method for each kind of photo."""
    if model == "wavelet":
        return "wavelet", WAVELET_DIGEST, dict.fromkeys(KINDS, wavelet_method())
    from necf_jax.models.files import load_model  # Flax takes a while to import.
    from necf_jax.models.model import Model

    if model == "default":
        pair = {kind: load_model(f"default-{kind}") for kind in KINDS}
        digest = hashlib.sha256("".join(one.digest for one in pair.values()).encode()).hexdigest()
        return (
            "default",
            digest,
            {k: network_method(f"default-{k}", one, precision) for k, one in pair.items()},
        )
    if isinstance(model, Model):
        name, loaded = "(in memory)", model
    else:
        name, loaded = str(model if model in SHIPPED_NAMES else Path(model).absolute()), load_model(model)
    return name, loaded.digest, dict.fromkeys(KINDS, network_method(Path(name).name, loaded, precision))


def _parse(record: Mapping[str, Any], source: StrPath) -> tuple[str, str, Settings]:
    try:
        return str(record["model"]), str(record["digest"]), Settings(**record["settings"])
    except (KeyError, TypeError, InputError) as error:
        raise InputError(f"{source}: its model and settings are damaged ({error}). Restore it.") from error
