"""The model of a key or an identity. A copy stays in its folder, so that no upgrade or training loses it."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from necf_jax.fingerprint.extractor import Extractor
from necf_jax.storage import StrPath

if TYPE_CHECKING:
    from necf_jax.models.model import Model

MODEL_FILE = "model.safetensors"


def choose_model(name: StrPath, kind: str) -> "Model | str":
    """The network that serves photos of this kind, or "wavelet"."""
    if name == "wavelet":
        return "wavelet"
    from necf_jax.models.files import load_model  # Flax takes a while to import.

    return load_model(f"default-{kind}" if name == "default" else name)


def keep_model(model: "Model | str", folder: Path) -> None:
    if not isinstance(model, str):
        from necf_jax.models.files import save_model

        save_model(model, folder / MODEL_FILE)


def reopen_extractor(record: Mapping[str, Any], folder: Path) -> Extractor:
    """The extractor that `folder` was enrolled with, checked against its digest."""
    model = "wavelet" if record.get("model") == "wavelet" else folder / MODEL_FILE
    return Extractor.from_record(record, model, folder)
