"""The TFDS builder `necf_crops`. Importing this module registers it."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import tensorflow_datasets as tfds

from necf_jax.dataset.format import DATASET, INFO, TFDS_NAME, DatasetMetadata
from necf_jax.dataset.prepare import prepare
from necf_jax.dataset.reader import Dataset
from necf_jax.dataset.regions import file_stamp
from necf_jax.dataset.writer import VERSION, new_info
from necf_jax.errors import InputError, plain_arguments
from necf_jax.photos.entries import Entry
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.storage import Place, StrPath, as_place, remove_tree, require_same
from necf_jax.storage.records import json_sha256


class _InputErrorForTfds(InputError):
    """`tfds.builder` turns an exception that has a `__str__` of its own into a RuntimeError."""

    __str__ = BaseException.__str__


class NecfCrops(tfds.core.dataset_builder.FileReaderBuilder):
    """The TFDS builder `necf_crops`, which calls `prepare` on first use.

    Each set of photos and options gets a config of its own, in `DATA_DIR/necf_crops/CONFIG/1.0.0`. That
    folder is the builder's `data_dir`, and `train` opens it.

    Args:
        photos: as for `prepare`. Without them it takes those in TFDS's `manual_dir`, or opens what is
            prepared: `DATA_DIR` itself, `DATA_DIR/necf_crops/1.0.0`, or the one config with these options.
        crop: as for `prepare`.
        grid: as for `prepare`.
        colour: as for `prepare`.
        skip_bad: as for `prepare`.
        **kwargs: those of any builder, such as `data_dir`.
    """

    VERSION = VERSION
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Give `photos` among the builder's arguments, or put a folder for each camera in "
        f"manual_dir/{TFDS_NAME}/."
    )

    @plain_arguments
    def __init__(
        self,
        *,
        photos: Photos | None = None,
        crop: int | None = None,
        grid: int | None = None,
        colour: bool | None = None,
        skip_bad: bool = False,
        **kwargs: Any,
    ) -> None:
        grid_or_one, channels = 1 if grid is None else grid, 3 if colour else 1
        self._options: dict[str, Any] = {
            "crop": crop, "grid": grid_or_one, "colour": bool(colour), "skip_bad": skip_bad
        }  # fmt: skip
        layout = {"crop": crop, "grid": grid, "channels": None if colour is None else channels}
        self._asked = {name: value for name, value in layout.items() if value is not None}
        self._prefix = f"crop{crop or ''}_grid{grid_or_one}{'_colour' * bool(colour)}{'_skip' * skip_bad}-"
        self._entries: list[Entry] = []
        self._has_photos = self._is_settled = photos is not None
        try:
            super().__init__(**kwargs)
            if photos is None:
                self._find_prepared()
            else:
                self._take(photos)
        except InputError as error:
            raise _InputErrorForTfds(str(error)) from error

    def download_and_prepare(
        self,
        *,
        download_dir: StrPath | None = None,
        download_config: tfds.download.DownloadConfig | None = None,
        file_format: str | None = None,
    ) -> None:
        """Prepare the data set, or finish it, unless it is whole. Nothing is downloaded."""
        self.info.set_file_format(file_format)  # It refuses any but ArrayRecord.
        config = download_config or tfds.download.DownloadConfig()
        manual = as_place(config.manual_dir or as_place(download_dir or self._root / "downloads") / "manual")
        if not self._has_photos:
            # The default manual_dir is shared with other data sets, so only our folder in it counts.
            own, is_by_hand = manual / TFDS_NAME, not self.builder_config and DATASET.is_in(self._folder)
            if config.manual_dir or (own.is_dir() and not is_by_hand):
                self._take(own if own.is_dir() else manual)
        if self._entries:
            if config.download_mode.overwrite_dataset:
                remove_tree(self._folder)
            if not self._is_whole():
                prepare(self._entries, self._folder, **self._options)
                self._move(self._folder, self.builder_config_name)
        elif not DATASET.is_in(self._folder):
            names = ", ".join(f"{TFDS_NAME}/{name}" for name in sorted(self._configs()))
            raise InputError(
                f"{self._root}: there are no photos to prepare {TFDS_NAME} from. Give `photos` among the "
                f"builder's arguments, or put a folder for each camera in {manual / TFDS_NAME}."
                + (f" Or name one that is prepared: {names}." if names else "")
            )
        Dataset(self._folder).close()  # It says what is wrong with a damaged one.
        self._is_settled = True

    def is_prepared(self) -> bool:
        """Without `photos` this is false until `download_and_prepare`, which may name a `manual_dir`.

        TFDS skips that call for a prepared data set, and would then serve other photos than those named.
        """
        return self._is_settled and self._is_whole()

    @cached_property
    def info(self) -> tfds.core.DatasetInfo:
        return self._info()

    def _info(self) -> tfds.core.DatasetInfo:
        identity = tfds.core.DatasetIdentity.from_builder(self)
        if not (self._folder / INFO).is_file():
            return new_info(identity, self._options["crop"], 3 if self._options["colour"] else 1)
        layout = DatasetMetadata.read(self._folder).layout
        info = new_info(identity, layout.crop, layout.channels)
        info.read_from_directory(self.data_dir)
        return info

    def _download_and_prepare(self, dl_manager: Any, download_config: Any = None) -> None:
        """TFDS calls this with a temporary folder, from which a stopped run could not resume."""
        raise NotImplementedError("Call download_and_prepare.")

    @property
    def _root(self) -> Place:
        return as_place(self._data_dir_root)

    @property
    def _folder(self) -> Place:
        return as_place(self.data_dir)

    def _is_whole(self) -> bool:
        with suppress(InputError):
            Dataset(self._folder).close()
            return True
        return False

    def _configs(self) -> dict[str, Place]:
        """The folder of each finished config."""
        folders = {path.name: path / str(VERSION) for path in (self._root / TFDS_NAME).glob("*")}
        return {name: folder for name, folder in folders.items() if (folder / INFO).is_file()}

    def _take(self, photos: Photos) -> None:
        self._entries = list_photos(photos)
        facts = [(file_stamp(entry.path), entry.camera, entry.flat, entry.burst) for entry in self._entries]
        name = self._prefix + json_sha256(facts)[:16]
        self._move(self._root / TFDS_NAME / name / str(VERSION), name)

    def _find_prepared(self) -> None:
        if folder := next(filter(DATASET.is_in, (self._root, self._folder)), None):
            layout = DatasetMetadata.read(folder).layout
            require_same(folder, {name: getattr(layout, name) for name in self._asked}, self._asked)
            self._move(folder, None)
        elif len(found := [one for one in self._configs().items() if one[0].startswith(self._prefix)]) == 1:
            self._move(found[0][1], found[0][0])

    def _move(self, folder: Place, config: str | None) -> None:
        self._data_dir = str(folder)
        self._builder_config = tfds.core.BuilderConfig(name=config) if config else None
        self.__dict__.pop("info", None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "info"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
