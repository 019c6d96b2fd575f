"""Keeping the devices busy: photos go up once, a batch at a time, and their results stay there."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax.extraction import programs
from necf_jax.extraction.programs import (
    Finished,
    Finishing,
    Levels,
    Method,
    Tiling,
    Tree,
    batch_of,
    in_use,
    program,
    rows_of,
)
from necf_jax.ops.likelihood import Evidence
from necf_jax.ops.sharding import AnyArray
from necf_jax.photos.photo import Photo
from necf_jax.runtime.devices import data_mesh
from necf_jax.runtime.threads import core_count, prefetch

MAX_THREADS = 16


class Residual(NamedTuple):
    """A photo's residual, pixels and luminance, on its device. Each array has a leading axis of 1."""

    values: jax.Array
    pixels: jax.Array
    levels: Levels
    cells: jax.Array | None


class EvidenceSums(NamedTuple):
    """The running sums of the photos that make one fingerprint, on the first device."""

    evidence: Evidence
    cells: jax.Array | None
    photos: AnyArray

    @classmethod
    def of(cls, earlier: Evidence | None) -> "EvidenceSums | None":
        """Sums that go on from the evidence `earlier` on the host, if there is any."""
        if earlier is None or not np.ndim(earlier.numerator):
            return None
        return cls(jax.tree.map(lambda total: total[None], earlier), None, np.zeros((), np.float32))


@dataclass(frozen=True)
class _Batch:
    photos: list[Photo]
    method: Method
    tiling: Tiling
    used: jax.Array
    pixels: jax.Array
    levels: Levels


@partial(jax.jit, static_argnums=0)
def with_photo(estimates_k: bool, sums: EvidenceSums | None, one: Residual) -> EvidenceSums:
    evidence = programs.evidence_of(estimates_k, one.values, one.pixels, one.levels)
    own = EvidenceSums(evidence, None if one.cells is None else one.cells.astype(jnp.float32), jnp.ones(()))
    return own if sums is None else jax.tree.map(jnp.add, sums, own)


@partial(jax.jit, static_argnames="burst")
@jax.named_scope("estimate")
def estimate_of(sums: EvidenceSums, *, burst: bool = False) -> tuple[jax.Array, jax.Array | None]:
    """The fingerprint before post-processing, and the mean luminance."""
    values = sums.evidence.estimate()
    if burst:
        # A burst has one scene, and Eq. 3 magnifies the noise of its dark pixels. So each pixel is
        # divided by its deviation (the Cramér-Rao bound), as a single residual in effect already is.
        values *= jnp.sqrt(sums.evidence.denominator)
    return values, None if sums.cells is None else (sums.cells / sums.photos).astype(jnp.float16)


def fetched(row: jax.Array) -> np.ndarray:
    """Copy a result to the host, without its leading axis and in row order."""
    return np.require(jax.device_get(row)[0], requirements=["C", "W"])


class Runner:
    """Holds the weights on this host's devices, and runs the programs there."""

    def __init__(self, methods: Mapping[str, Method]) -> None:
        """`methods` has one for each kind of photo."""
        self.mesh, self._methods = data_mesh(), methods
        # XLA's CPU threads gain little on operations that fit the cache, so each core gets a tile of its
        # own. An accelerator needs a second thread only, to queue one batch while it computes another.
        on_cpu = self.mesh.devices[0].platform == "cpu"
        self._threads = min(core_count(), MAX_THREADS) if on_cpu else 2
        self._weights: dict[Method, Tree] = {}

    def residuals(self, photos: Iterable[Photo], *, cells: bool = False) -> Iterator[tuple[Photo, Residual]]:
        """Each photo with its residual and, if asked, its `cell_luminance`. Only a few are under way."""
        found: list[jax.Array] = []
        tiles = ((batch, tile) for batch in self._batches(photos) for tile in self._cut(batch))
        for batch, tile in prefetch(self._residual, tiles, workers=self._threads):
            found.append(tile)
            if len(found) == len(batch.tiling.windows):
                rows = rows_of(self._joined(batch, found, cells), len(batch.photos))
                found = []
                yield from zip(batch.photos, rows, strict=True)

    def add(self, sums: EvidenceSums | None, one: Residual) -> EvidenceSums:
        """The sums with one more photo added. Without `sums`, they start with this photo."""
        return with_photo(
            self._methods["raw"].estimates_k, *jax.device_put((sums, one), self.mesh.devices[0])
        )

    def finish(self, estimates: Sequence[tuple[jax.Array, jax.Array | None]], how: Finishing) -> Finished:
        """A batch of fingerprints, from estimates of one size and their luminance: one a device at most."""
        batch = batch_of(estimates, self.mesh)
        return program(self.mesh, programs.finish, how)(in_use(self.mesh, len(estimates)), *batch)

    def batched(self, items: Iterable[Tree], form: Callable[[Tree], object]) -> Iterator[list[Tree]]:
        """The items in order, as many at a time as there are devices, while their `form` stays the same."""
        for _, alike in groupby(items, form):
            while batch := list(islice(alike, self.mesh.size)):
                yield batch

    def _batches(self, photos: Iterable[Photo]) -> Iterator[_Batch]:
        def form(photo: Photo) -> tuple[Method, tuple[int, ...], np.dtype]:
            return self._methods[photo.kind], photo.pixels.shape, photo.pixels.dtype

        for members in self.batched(photos, form):
            method, shape, _ = form(members[0])
            if method not in self._weights:
                self._weights[method] = jax.device_put(method.variables, NamedSharding(self.mesh, P()))
            pixels, levels = batch_of([(one.pixels[None], Levels.of(one)) for one in members], self.mesh)
            tiling = Tiling.of(method, shape, self.mesh)
            yield _Batch(members, method, tiling, in_use(self.mesh, len(members)), pixels, levels)

    def _cut(self, batch: _Batch) -> list[jax.Array]:
        if len(batch.tiling.windows) == 1:
            return [batch.pixels]
        return program(self.mesh, programs.cut, batch.tiling)(batch.used, batch.pixels)

    def _residual(self, task: tuple[_Batch, jax.Array]) -> tuple[_Batch, jax.Array]:
        batch, tile = task
        run, variables = programs.residual_program(batch.method, self.mesh), self._weights[batch.method]
        return batch, run(batch.used, tile, batch.levels, variables=variables).block_until_ready()

    def _joined(self, batch: _Batch, tiles: list[jax.Array], with_cells: bool) -> Residual:
        values, cells = tiles[0], None
        if len(tiles) > 1:
            values = program(self.mesh, programs.stitch, batch.tiling)(batch.used, tiles)
        if with_cells:
            cells = program(self.mesh, programs.luminance)(batch.used, batch.pixels, batch.levels)
        return Residual(values, batch.pixels, batch.levels, cells)
