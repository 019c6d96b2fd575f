"""From photos to fingerprints."""

import copy
import hashlib
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import reduce
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from necf_jax import ops
from necf_jax.errors import SMALLER_PHOTOS, InputError, memory_advice, plain_arguments
from necf_jax.extraction import host_steps
from necf_jax.extraction.programs import WAVELET, Finishing, Method, grey, network_method, rows_of
from necf_jax.extraction.runner import EvidenceSums, Runner, estimate_of, fetched
from necf_jax.log import get_logger
from necf_jax.model_names import GENERATIONS, KINDS, MODEL_FILE, Shipped, is_hub_address, shipped
from necf_jax.ops.convolution import PASSES
from necf_jax.ops.likelihood import Evidence
from necf_jax.ops.sharding import AnyArray
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import PhotoLike, is_path, is_several, origin_of
from necf_jax.photos.photo import Photo, take_half
from necf_jax.runtime.compilation import enable_compilation_cache
from necf_jax.runtime.threads import prefetch
from necf_jax.storage import Place, StrPath, as_place, require_same

if TYPE_CHECKING:
    from flax import nnx

    from necf_jax.models.model import Model

logger = get_logger(__name__)

_CHOICES = {
    "half": (None, "private", "public"),
    "split": ("pairs", "rows"),
    "postprocess": (True, False),
    "precision": tuple(PASSES),
    "preset": (None, "photonecf"),
}

WAVELET_DIGEST = "wavelet-db4-4-5"


@dataclass(frozen=True)
class Settings:
    """An `Extractor`'s arguments, apart from its model. Fingerprints compare only if these are equal."""

    crop: int | None = None
    half: str | None = None
    split: str = "pairs"
    postprocess: bool = True
    precision: str = "float32"
    preset: str | None = None

    def __post_init__(self) -> None:
        if self.crop is not None and (type(self.crop) is not int or self.crop < 1):
            raise InputError(f"a crop of {self.crop!r} is not possible. Give a side in pixels, or none.")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} {value!r} is unknown. Choose from {', '.join(map(repr, choices))}.")


@dataclass(frozen=True)
class _ModelName:
    """A model is the same wherever its file is kept."""

    name: str = field(compare=False)
    digest: str

    def __str__(self) -> str:
        name = shipped(self.name)
        # Two generations can have been stored under one name.
        named = (Shipped(name.kind, generation) for generation in GENERATIONS) if name else ()
        exact = (one.name for one in named if _open_shipped(one, "float32")[0] == self.digest)
        return f"{next(exact, self.name)} ({self.digest[:12]})"


class Extractor:
    """Turns photos into fingerprints, on all of this process's devices.

    Args:
        model: `"default"` (a shipped network, chosen by the kind of photo), `"default-v1"` (the first
            shipped weights), `"wavelet"`, a `Model`, or anything that `load_model` takes.
        crop: use the central `crop`×`crop` pixels only.
        half: use the `"private"` or the `"public"` half of the rows only.
        split: halve by row `"pairs"`, which keeps a Bayer mosaic, or by the paper's single `"rows"`.
        postprocess: apply zero-mean filtering and remove the peaks of the spectrum.
        precision: of a network's convolutions: `"float32"`, `"tf32"` or `"bfloat16"`.
        preset: `"photonecf"` reads photos as the paper's authors do.

    >>> Extractor("default", crop=64).fingerprint("unknown.dng").shape
    (64, 64)
    """

    @plain_arguments
    def __init__(
        self,
        model: "StrPath | Model | nnx.Module" = "default",
        *,
        crop: int | None = None,
        half: str | None = None,
        split: str = "pairs",
        postprocess: bool = True,
        precision: str = "float32",
        preset: str | None = None,
    ) -> None:
        self.settings = Settings(crop, half, split, postprocess, precision, preset)
        name, digest, methods, self._own_model = _open(model, precision)
        self._use(name, digest, methods)

    def _use(self, name: str, digest: str, methods: dict[str, Method]) -> None:
        self._name, self._digest, self._methods = name, digest, methods
        self.estimates_k = methods["raw"].estimates_k
        enable_compilation_cache()
        self.runner = Runner(methods)

    def __repr__(self) -> str:
        changed = (
            f", {key}={value!r}"
            for key, value in asdict(self.settings).items()
            if value != getattr(Settings, key)
        )
        return f"Extractor({self._name!r}{''.join(changed)})"

    @memory_advice(SMALLER_PHOTOS)
    def fingerprint(self, *photos: PhotoLike | Photo | Iterable[PhotoLike | Photo]) -> np.ndarray:
        """The fingerprint of one photo, or the maximum-likelihood one of several: float32 (height, width).

        A photo is a path, an array, bytes, a binary file object, or what `read` gave. Several may come as a
        list.
        """
        each = (one for given in photos for one in (given if is_several(given) else [given]))
        origins = [one if isinstance(one, Photo) else origin_of(one, place) for place, one in enumerate(each)]
        sample = list(prefetch(lambda one: one if isinstance(one, Photo) else self.read(one), origins))
        one_off = any(one.pixels.shape[1] != self.settings.crop for one in sample)  # All crops have one size.
        ((_, fingerprint),) = self._finished(list(self._estimates([sample], one_off)))
        return fingerprint

    def fingerprints(
        self, samples: Iterable[Sequence[Photo]]
    ) -> Iterator[tuple[Sequence[Photo], np.ndarray]]:
        """Each sample of photos from `read` with its fingerprint, in order. Reads a few ahead."""
        batches = self.runner.batched(self._estimates(samples), lambda item: item[1].shape)
        return chain.from_iterable(prefetch(self._finished, batches, workers=1))

    def read(self, path: PhotoLike) -> Photo:
        """The pixels that these settings use: cropped, then halved."""
        settings = self.settings
        photo = read_photo(path, crop=settings.crop, preset=settings.preset)
        return take_half(photo, settings.half, settings.split) if settings.half else photo

    def residuals(self, photos: Iterable[Photo]) -> Iterator[tuple[Photo, np.ndarray]]:
        """Each photo with its noise residual before post-processing, in order."""
        return ((photo, fetched(found.values)) for photo, found in self.runner.residuals(photos))

    def accumulate(self, photos: Iterable[Photo], earlier: Evidence | None = None) -> Evidence:
        """The sum of the `evidence` of photos of one size, and of `earlier`. The devices add it up."""
        residuals = (found for _, found in self.runner.residuals(photos))
        sums = reduce(self.runner.add, residuals, EvidenceSums.of(earlier))
        return Evidence() if sums is None else jax.tree.map(fetched, sums.evidence)

    def evidence(self, photo: Photo, residual: np.ndarray) -> Evidence:
        """What the photo adds to a fingerprint of several: add these up, `estimate` and `finish`."""
        return ops.evidence(residual, grey(photo), white=1, estimates_k=self.estimates_k)

    def finish(self, residual: AnyArray, *, overwrite: bool = False) -> np.ndarray:
        """The fingerprint for a residual or an estimate. With `overwrite` it may take that array's memory."""
        on_host = np.ndim(residual) == 2 and not self.runner.on_devices(np.shape(residual), one_off=True)
        if self.settings.postprocess and on_host:
            residual = host_steps.postprocess(np.asarray(residual), self.estimates_k, overwrite)
        elif self.settings.postprocess:
            residual = ops.postprocess(residual, estimates_k=self.estimates_k)
        result = np.asarray(residual, np.float32)
        self.require_finite(bool(np.isfinite(result).all()))
        return result

    def require_finite(self, finite: bool) -> None:
        if not finite:
            raise InputError(f"{self._name}: gave values that are not finite. Use another model.")

    def method(self, photo: Photo) -> str:
        """The name of the extractor that serves this photo, such as `default-raw`."""
        return self._methods[photo.kind].name

    def record(self) -> dict[str, Any]:
        """The model and settings, as JSON to keep with the fingerprints."""
        return {"model": self._name, "digest": self._digest, "settings": asdict(self.settings)}

    def require_same(self, record: Mapping[str, Any], source: StrPath) -> None:
        """Refuse to mix with the fingerprints in `source`, unless they were made as this would make them."""
        require_same(source, recipe_of(record, source), recipe_of(self.record(), source))

    def continuing(self, record: Mapping[str, Any]) -> "Extractor":
        """This extractor, or its like with the earlier shipped weights that made `record`.

        A name such as `default` leaves the generation open, and stored fingerprints then decide it.
        """
        name = shipped(self._name)
        if name and not name.generation and record.get("digest") != self._digest:
            for generation in GENERATIONS:
                digest, methods = _open_shipped(Shipped(name.kind, generation), self.settings.precision)
                if digest == record.get("digest"):
                    earlier = copy.copy(self)
                    earlier._use(self._name, digest, methods)
                    return earlier
        return self

    @classmethod
    def from_record(
        cls, record: Mapping[str, Any], model: "StrPath | Model | None" = None, source: StrPath = "the record"
    ) -> "Extractor":
        """The extractor that wrote `record`. Give `model` if its file has moved."""
        settings = recipe_of(record, source)
        name = settings.pop("model").name
        if (
            model is None
            and name != "wavelet"
            and not shipped(name)
            and not (is_hub_address(name) or as_place(name).exists())
        ):
            raise InputError(f"{source}: its model, {name}, is not there. Say where it is with `model`.")
        extractor = cls(name if model is None else model, **settings).continuing(record)
        extractor.require_same(record, source)
        return extractor

    def _estimates(
        self, samples: Iterable[Sequence[Photo]], one_off: bool = False
    ) -> Iterator[tuple[Sequence[Photo], AnyArray]]:
        waiting: deque[Sequence[Photo]] = deque()

        def photos() -> Iterator[Photo]:
            for sample in samples:
                self._check_alike(sample)
                waiting.append(sample)
                yield from sample

        residuals = (found for _, found in self.runner.residuals(photos(), one_off=one_off))
        for first in residuals:
            sample = waiting.popleft()
            if len(sample) == 1:
                yield sample, first.values
            else:
                sums = reduce(
                    self.runner.add, islice(residuals, len(sample) - 1), self.runner.add(None, first)
                )
                yield sample, estimate_of(sums)[0]

    def _finished(
        self, estimates: Sequence[tuple[Sequence[Photo], AnyArray]]
    ) -> list[tuple[Sequence[Photo], np.ndarray]]:
        if isinstance(estimates[0][1], np.ndarray):
            return [(sample, self.finish(values[0])) for sample, values in estimates]
        how = Finishing(self.settings.postprocess, self.estimates_k)
        rows = rows_of(self.runner.finish([(values, None) for _, values in estimates], how), len(estimates))
        self.require_finite(all(fetched(row.finite) for row in rows))
        return [(sample, fetched(row.values)) for (sample, _), row in zip(estimates, rows, strict=True)]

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


def _open(model: Any, precision: str) -> tuple[str, str, dict[str, Method], "Model | None"]:
    """The name to record, the digest, the method for each kind of photo, and the model if not ours."""
    if model == "wavelet":
        return "wavelet", WAVELET_DIGEST, dict.fromkeys(KINDS, WAVELET), None
    if known := shipped(model):
        return known.name, *_open_shipped(known, precision), None
    from necf_jax.models import load_model  # Flax takes a while to import.

    loaded = load_model(model)
    name = _full_name(model)
    method = network_method(Path(name).name, loaded, precision)
    return name, loaded.digest, dict.fromkeys(KINDS, method), loaded


def _full_name(model: Any) -> str:
    """The name that finds the model again from any folder."""
    if is_hub_address(model):
        return re.sub("^hf:/+", "hf://", str(model))
    return str(as_place(model).absolute()) if is_path(model) else "(in memory)"


def _open_shipped(name: Shipped, precision: str) -> tuple[str, dict[str, Method]]:
    """A method's name says which of the pair it is. The digest tells the generations apart."""
    from necf_jax.models import load_model

    models = {kind: load_model(name.of_kind(kind).name) for kind in ([name.kind] if name.kind else KINDS)}
    methods = {k: network_method(Shipped(k, None).name, one, precision) for k, one in models.items()}
    if name.kind:
        return models[name.kind].digest, dict.fromkeys(KINDS, methods[name.kind])
    return hashlib.sha256("".join(one.digest for one in models.values()).encode()).hexdigest(), methods


def recipe_of(record: Mapping[str, Any], source: StrPath) -> dict[str, Any]:
    """What an extractor's record says. Fingerprints can be compared only if these are equal."""
    try:
        model = _ModelName(str(record["model"]), str(record["digest"]))
        return {"model": model, **asdict(Settings(**record["settings"]))}
    except (KeyError, TypeError, InputError) as error:
        raise InputError(f"{source}: its model and settings are damaged ({error}). Restore it.") from error


def keep_model(extractor: Extractor, folder: Place) -> None:
    """Copy the model to `folder`, unless it comes with necf or a sound copy is there."""
    if (model := extractor._own_model) is None:
        return
    from necf_jax.models.model_file import load_model, save_model  # Flax takes a while to import.

    with suppress(InputError):
        if load_model(folder / MODEL_FILE).digest == model.digest:
            return
    save_model(model, folder / MODEL_FILE)
    (folder / MODEL_FILE).chmod(0o600)


def kept_model(
    folder: Place, record: Mapping[str, Any], asked: "StrPath | Model | None" = None
) -> "StrPath | Model | None":
    """The folder's copy if it has one and no other model is `asked` for, and otherwise `asked`.

    The path that the store was made with is no other model, whatever has become of it.
    """
    name = record.get("model")
    is_other = asked is not None and not (is_path(asked) and _full_name(asked) == name)
    if is_other or name == "wavelet" or shipped(name):
        return asked
    if not (folder / MODEL_FILE).is_file() and not is_hub_address(name):
        return asked
    from necf_jax.models.model_file import load_model

    try:
        model = load_model(folder / MODEL_FILE)
        if model.digest != record.get("digest"):
            raise InputError(
                f"{folder / MODEL_FILE}: is not the model that {folder} was made with. Restore it."
            )
    except InputError as error:
        # A stored name alone opens no connection to a hub.
        if not (asked if is_hub_address(name) else as_place(str(name)).exists()):
            raise
        logger.warning("%s Trying %s instead.", error, name)
        return name
    if asked is not None:
        logger.info("%s: uses its own copy of %s, as that was when it was made.", folder, asked)
    return model
