"""The model of a key or an identity. A copy stays in its folder, so that no upgrade or training loses it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from necf_jax.fingerprint.extractor import WAVELET_DIGEST, Extractor
from necf_jax.provenance.pattern import Observer
from necf_jax.storage import StrPath

MODEL_FILE = "model.safetensors"


def new_observer(model: StrPath, kind: str, split: str) -> Observer:
    """With the one network that serves photos of this kind, or with the wavelet filter."""
    extractor = Extractor(model)
    if extractor.record()["digest"] == WAVELET_DIGEST:
        return Observer(extractor, None, split)
    from necf_jax.models.files import load_model  # Flax takes a while to import.

    loaded = load_model(f"default-{kind}" if model == "default" else model)
    return Observer(Extractor(loaded), loaded, split)


def keep_model(observer: Observer, folder: Path) -> None:
    if observer.model is not None:
        from necf_jax.models.files import save_model

        save_model(observer.model, folder / MODEL_FILE)


def reopen_observer(record: Mapping[str, Any], folder: Path, split: str) -> Observer:
    """The one that `folder` was enrolled with, checked against the recorded digest."""
    if record.get("digest") == WAVELET_DIGEST:
        return Observer(Extractor.from_record(record, "wavelet", folder), None, split)
    from necf_jax.models.files import load_model

    loaded = load_model(folder / MODEL_FILE)
    return Observer(Extractor.from_record(record, loaded, folder), loaded, split)
