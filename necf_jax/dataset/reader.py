"""Reading crops from a prepared data set, through TFDS."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from tensorflow_datasets.proto import tf_example_pb2

from necf_jax.dataset.catalogue import SPLIT, Catalogue, Shard, is_intact, shard_path
from necf_jax.errors import InputError

REMEDY = "Run the same `prepare()` again."


class Dataset:
    """Random access by camera, photo and position. Threads may share one, and processes may be sent one."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.catalogue = folder, Catalogue.read(folder)
        if not self.catalogue.complete:
            raise InputError(f"{folder}: empty or half made, its preparation did not finish. {REMEDY}")
        cameras = sorted(self.catalogue.cameras, key=lambda camera: camera.shard)
        for camera in cameras:
            if not is_intact(folder, camera):
                raise InputError(f"{shard_path(folder, camera.shard)}: missing or cut short. {REMEDY}")
        lengths = (len(camera.flat) * self.catalogue.layout.positions for camera in cameras)
        self.starts = list(accumulate(lengths, initial=0))
        if len(self.examples) != self.starts[-1]:
            raise InputError(f"{folder}: its TFDS files do not match its record. {REMEDY}")

    @cached_property
    def examples(self) -> Any:
        """Still serialised: TFDS's general decoder takes longer over two arrays than reading them does."""
        try:
            builder = tfds.builder_from_directory(self.folder.absolute())
            return builder.as_data_source(SPLIT, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES)
        except Exception as error:  # TFDS has no common type for a damaged description.
            raise InputError(f"{self.folder}: TFDS cannot open it ({str(error)[:120]}). {REMEDY}") from error

    def read(self, wanted: Sequence[tuple[Shard, int, int]]) -> list[tuple[np.ndarray, np.ndarray]]:
        """The image codes and target for each (camera, photo, position). A repeat is read once."""
        positions = self.catalogue.layout.positions
        keys = [int(self.starts[camera.shard] + photo * positions + at) for camera, photo, at in wanted]
        cameras = {key: camera for key, (camera, _, _) in zip(keys, wanted, strict=True)}
        found = {key: self._example(key, camera) for key, camera in cameras.items()}
        return [found[key] for key in keys]

    def _example(self, key: int, camera: Shard) -> tuple[np.ndarray, np.ndarray]:
        try:
            features = tf_example_pb2.Example.FromString(self.examples[key]).features.feature
        except (RuntimeError, ValueError, IndexError) as error:
            path = shard_path(self.folder, camera.shard)
            raise InputError(f"{path}: damaged ({str(error)[:120]}). Remove that file. {REMEDY}") from error
        image, target = (features[name].bytes_list.value[0] for name in ("image", "target"))
        size = (self.catalogue.layout.crop,) * 2
        return np.frombuffer(image, "<u2").reshape(*size, -1), np.frombuffer(target, "<f2").reshape(size)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "examples"}
