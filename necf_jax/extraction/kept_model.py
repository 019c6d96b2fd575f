"""The copy of its model that a store keeps, so that no move, upgrade or further training loses it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from necf_jax.errors import InputError
from necf_jax.extraction.extractor import Extractor
from necf_jax.log import get_logger
from necf_jax.model_names import MODEL_FILE, shipped
from necf_jax.photos.entries import is_path
from necf_jax.storage import Place, StrPath, as_place

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)


def keep_model(extractor: Extractor, folder: Place) -> None:
    """Unless the model comes with necf. A copy that is missing or damaged is made again."""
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
    is_other = asked is not None and not (is_path(asked) and str(as_place(asked).absolute()) == name)
    if is_other or name == "wavelet" or shipped(name) or not (folder / MODEL_FILE).is_file():
        return asked
    from necf_jax.models.model_file import load_model

    try:
        model = load_model(folder / MODEL_FILE)
        if model.digest != record.get("digest"):
            raise InputError(
                f"{folder / MODEL_FILE}: is not the model that {folder} was made with. Restore it."
            )
    except InputError as error:
        if not as_place(str(name)).exists():
            raise
        logger.warning("%s Trying %s instead.", error, name)
        return name
    if asked is not None:
        logger.info("%s: uses its own copy of %s, as that was when it was made.", folder, asked)
    return model
