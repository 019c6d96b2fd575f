"""Reading crops from a prepared data set, a batch at a time."""

import json
import math
import threading
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from necf_jax.dataset.catalogue import Catalogue, Shard, is_intact, shard_path
from necf_jax.dataset.shard_reader import REMEDY, ShardReader
from necf_jax.errors import InputError
from necf_jax.storage import Place


class Windows(NamedTuple):
    """For each crop: the example that it is cut from, and its corner there."""

    shard: np.ndarray
    record: np.ndarray  # The photo times the number of positions, plus the position.
    top: np.ndarray
    left: np.ndarray


class Dataset:
    """Random access by camera, photo and position. Threads may share one, and processes may be sent one."""

    def __init__(self, folder: Place) -> None:
        self.folder, self.catalogue = folder, Catalogue.read(folder)
        if not self.catalogue.complete:
            raise InputError(f"{folder}: empty or half made, its preparation did not finish. {REMEDY}")
        self.cameras = {camera.shard: camera for camera in self.catalogue.cameras}
        for camera in self.cameras.values():
            if not is_intact(folder, camera):
                raise InputError(f"{shard_path(folder, camera.shard)}: missing or cut short. {REMEDY}")
        self._check_description()
        self._start()

    def _start(self) -> None:
        """What each process has for itself."""
        self.readers: dict[int, ShardReader] = {}
        self.spare: dict[tuple[int, ...], list[np.ndarray]] = {}
        self.opening = threading.Lock()

    def crops(self, feature: str, windows: Windows, size: int) -> np.ndarray:
        """Squares of `size` from each example's "image", as codes with channels, or from its "target"."""
        side, channels = self.catalogue.layout.crop, self.catalogue.layout.channels
        depth, dtype = ((channels,), np.uint16) if feature == "image" else ((), np.float16)
        out = self._recycled((len(windows.shard), size, size, *depth))
        whole = np.empty((side, side, *depth), np.uint16)
        order = np.lexsort((windows.record, windows.shard))
        for rows in np.split(order, np.flatnonzero(np.diff(windows.shard[order])) + 1):
            records, held = windows.record[rows].tolist(), None
            with self._reader(int(windows.shard[rows[0]])).reading(feature, records) as read:
                for row, record in zip(rows.tolist(), records, strict=True):
                    if size == side:
                        read(record, out[row])
                        continue
                    if record != held:
                        read(held := record, whole)
                    top, left = windows.top[row], windows.left[row]
                    out[row] = whole[top : top + size, left : left + size]
        return out.view(dtype)

    def release(self, cameras: Sequence[Shard]) -> None:
        """Close their shards, and free spare memory and what was copied from a bucket. Reading may go on."""
        self.spare = {}
        for camera in cameras:
            self.readers.pop(camera.shard, None)

    def _recycled(self, shape: tuple[int, ...]) -> np.ndarray:
        """Memory that an earlier batch's last user has let go, since fresh pages must first be zeroed."""
        spare = self.spare.setdefault(shape, [])
        try:
            memory = spare.pop()
        except IndexError:
            memory = np.empty(math.prod(shape), np.uint16)
        array = np.frombuffer(memory.data, np.uint16)  # Every view of this keeps it alive.
        weakref.finalize(array, spare.append, memory)
        return array.reshape(shape)

    def _reader(self, shard: int) -> ShardReader:
        with self.opening:
            if not (reader := self.readers.get(shard)):
                camera, path = self.cameras[shard], shard_path(self.folder, shard)
                reader = self.readers[shard] = ShardReader(path, camera.size, self._length(camera))
        return reader

    def _length(self, camera: Shard) -> int:
        return len(camera.flat) * self.catalogue.layout.positions

    def _check_description(self) -> None:
        """The files by which TFDS knows the shards. They are read as JSON, since TFDS is slow to import."""
        try:
            json.loads((self.folder / "features.json").read_bytes())
            (split,) = json.loads((self.folder / "dataset_info.json").read_bytes())["splits"]
            lengths = [int(length) for length in split["shardLengths"]]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.folder}: TFDS cannot open it ({str(error)[:120]}). {REMEDY}") from error
        if lengths != [self._length(self.cameras[shard]) for shard in sorted(self.cameras)]:
            raise InputError(f"{self.folder}: its TFDS files do not match its record. {REMEDY}")

    def __getstate__(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in ("folder", "catalogue", "cameras")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._start()
