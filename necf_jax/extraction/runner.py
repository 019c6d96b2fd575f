"""Running a method over photos of any size: cut into tiles, batched and sharded over the devices."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from threading import Lock
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax.extraction.methods import Method
from necf_jax.extraction.tiling import TileWindow, windows
from necf_jax.photos.photo import Photo
from necf_jax.runtime.devices import DATA_AXIS, data_mesh
from necf_jax.runtime.threads import core_count, prefetch

TILE_SHAPE = (1024, 2048)
PIXELS_PER_ACCELERATOR = 1 << 22
MAX_TILES_PER_ACCELERATOR = 8
MAX_THREADS = 16

_compiling = Lock()


@dataclass(frozen=True)
class _Tile:
    photo: Photo
    method: Method
    window: TileWindow
    last: bool

    def image(self) -> np.ndarray:
        return self.method.image(replace(self.photo, pixels=self.photo.pixels[self.window.source]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.photo.pixels[self.window.source].shape


def extraction_program(function: Callable[[Any, jax.Array], jax.Array], mesh: Mesh) -> Any:
    """The jitted map from weights and a batch of tiles to residuals. Devices do not communicate."""
    rows = P(DATA_AXIS)
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=(P(), rows), out_specs=rows, check_vma=False))


@cache
def _compiled(function: Any, mesh: Mesh, structure: Any, weights: Any, shape: tuple[int, ...]) -> Any:
    images = jax.ShapeDtypeStruct(shape, np.float32, sharding=NamedSharding(mesh, P(DATA_AXIS)))
    return extraction_program(function, mesh).lower(jax.tree.unflatten(structure, weights), images).compile()


class TileRunner:
    """Holds the weights on the devices, and keeps the devices busy."""

    def __init__(self) -> None:
        self.devices = jax.local_devices()
        self.on_cpu = self.devices[0].platform == "cpu"
        # XLA's CPU threads gain little on operations that fit the cache, so each core gets a tile of its
        # own. An accelerator needs a second thread only, to copy one batch while it computes another.
        self.threads = min(max(1, core_count() // len(self.devices)), MAX_THREADS) if self.on_cpu else 2
        self._weights: dict[tuple[Method, Mesh], Any] = {}

    def residuals(
        self, photos: Iterable[Photo], method_for: Callable[[Photo], Method]
    ) -> Iterator[tuple[Photo, np.ndarray]]:
        """Each photo with its residual, in order. Only a few tiles are under way at a time."""
        residual = None
        batches = self._batches(tile for photo in photos for tile in _tiles(photo, method_for(photo)))
        for batch, results in prefetch(self._run, batches, workers=self.threads):
            for tile, result in zip(batch, results, strict=False):
                if residual is None:
                    residual = np.empty(tile.photo.pixels.shape[:2], np.float32)
                residual[tile.window.target] = result[tile.window.keep]
                if tile.last:
                    yield tile.photo, residual
                    residual = None

    def _batch_size(self, tile: _Tile) -> int:
        fit = PIXELS_PER_ACCELERATOR // (tile.shape[0] * tile.shape[1])
        return len(self.devices) * (1 if self.on_cpu else min(max(1, fit), MAX_TILES_PER_ACCELERATOR))

    def _batches(self, tiles: Iterable[_Tile]) -> Iterator[list[_Tile]]:
        batch: list[_Tile] = []
        for tile in tiles:
            if batch and (tile.method, tile.shape) != (batch[0].method, batch[0].shape):
                yield from self._remainder(batch)
                batch = []
            batch.append(tile)
            if len(batch) == self._batch_size(tile):
                yield batch
                batch = []
        yield from self._remainder(batch)

    def _remainder(self, batch: list[_Tile]) -> list[list[_Tile]]:
        """A batch that is mostly full is padded; the tiles of any other go one by one."""
        if batch and 2 * len(batch) > self._batch_size(batch[0]):
            return [batch]
        return [[tile] for tile in batch]

    def _run(self, batch: Sequence[_Tile]) -> tuple[Sequence[_Tile], np.ndarray]:
        first, method = batch[0].image(), batch[0].method
        if len(batch) == 1:
            mesh, images = data_mesh(self.devices[:1]), first[None]
        else:
            blanks = [np.zeros_like(first)] * (self._batch_size(batch[0]) - len(batch))
            mesh, images = (
                data_mesh(self.devices),
                np.stack([first, *(t.image() for t in batch[1:]), *blanks]),
            )
        with _compiling:  # Or every thread would compile the first shape for itself.
            if (method, mesh) not in self._weights:
                self._weights[method, mesh] = jax.device_put(method.variables, NamedSharding(mesh, P()))
            variables = self._weights[method, mesh]
            leaves, structure = jax.tree.flatten(variables)
            weights = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in leaves)
            program = _compiled(method.function, mesh, structure, weights, images.shape)
        return batch, np.asarray(
            program(variables, jax.device_put(images, NamedSharding(mesh, P(DATA_AXIS))))
        )


def _tiles(photo: Photo, method: Method) -> Iterator[_Tile]:
    height, width = photo.pixels.shape[:2]
    most = (height, width) if method.halo is None else TILE_SHAPE
    plan = windows((height, width), most, method.halo or 0, method.alignment)
    for number, window in enumerate(plan, 1):
        yield _Tile(photo, method, window, last=number == len(plan))
