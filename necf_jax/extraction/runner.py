"""Keeping the devices busy: photos go up once, a batch at a time, and their results stay there.

That takes programs for the photo's exact size, which only a few sizes get. Other photos go through the
network in shared tiles, and the host does the rest.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from necf_jax.extraction import host_steps, programs
from necf_jax.extraction.host_steps import HostBatch, HostResidual
from necf_jax.extraction.programs import (
    WAVELET,
    Finished,
    Finishing,
    Levels,
    Method,
    Tree,
    batch_of,
    in_use,
    own_tiling,
    program,
    rows_of,
)
from necf_jax.extraction.tiles import Tiling, shared_windows
from necf_jax.ops.likelihood import Evidence
from necf_jax.ops.sharding import AnyArray, namespace
from necf_jax.photos.photo import LARGE_PIXELS, SENSOR_PIXELS, Photo
from necf_jax.runtime.compilation import FewPrograms
from necf_jax.runtime.devices import data_mesh
from necf_jax.runtime.threads import core_count, prefetch

MAX_THREADS = 16
OWN_SIZES = 8  # That one runner compiles for.


class Residual(NamedTuple):
    """A photo's residual, pixels and luminance, on its device. Each array has a leading axis of 1."""

    values: jax.Array
    pixels: jax.Array
    levels: Levels
    cells: jax.Array | None


AnyResidual = Residual | HostResidual


class EvidenceSums(NamedTuple):
    """The running sums of the photos that make one fingerprint, on the first device or on the host."""

    evidence: Evidence
    cells: AnyArray | None
    photos: AnyArray

    @classmethod
    def of(cls, earlier: Evidence | None) -> "EvidenceSums | None":
        """Sums that go on from the evidence `earlier` on the host, if there is any."""
        if earlier is None or not np.ndim(earlier.numerator):
            return None
        return cls(jax.tree.map(lambda total: total[None], earlier), None, np.zeros((), np.float32))


class _DeviceBatch:
    """Photos of one size, one for each device, which cuts it into `tiles` and joins their residuals."""

    def __init__(
        self, photos: list[Photo], tiling: Tiling, run: Callable[..., jax.Array], mesh: Mesh
    ) -> None:
        self.photos, self._tiling, self._run, self._mesh = photos, tiling, run, mesh
        self._pixels, self._levels = batch_of([(one.pixels[None], Levels.of(one)) for one in photos], mesh)
        self.count = len(tiling.windows)

    def tiles(self) -> list[jax.Array]:
        return self._step(programs.cut, self._tiling)(self._pixels) if self.count > 1 else [self._pixels]

    def residual(self, tile: jax.Array) -> jax.Array:
        return self._run(tile, self._levels).block_until_ready()

    def joined(self, found: list[jax.Array], with_cells: bool) -> list[Residual]:
        values = self._step(programs.stitch, self._tiling)(found) if self.count > 1 else found[0]
        cells = self._step(programs.luminance)(self._pixels, self._levels) if with_cells else None
        return rows_of(Residual(values, self._pixels, self._levels, cells), len(self.photos))

    def _step(self, function: Callable[..., Tree], *fixed: Tiling) -> Callable[..., Tree]:
        return partial(program(self._mesh, function, *fixed), in_use(self._mesh, len(self.photos)))


_Batch = _DeviceBatch | HostBatch


@FewPrograms
@partial(jax.jit, static_argnums=0)
def with_photo(estimates_k: bool, sums: EvidenceSums | None, one: Residual) -> EvidenceSums:
    evidence = programs.evidence_of(estimates_k, one.values, one.pixels, one.levels)
    own = EvidenceSums(evidence, None if one.cells is None else one.cells.astype(jnp.float32), jnp.ones(()))
    return own if sums is None else jax.tree.map(jnp.add, sums, own)


def estimate_of(sums: EvidenceSums, *, burst: bool = False) -> tuple[AnyArray, AnyArray | None]:
    """The fingerprint before post-processing, and the mean luminance."""
    return (_estimate if isinstance(sums.evidence.numerator, np.ndarray) else _estimate_program)(sums, burst)


@jax.named_scope("estimate")
def _estimate(sums: EvidenceSums, burst: bool) -> tuple[AnyArray, AnyArray | None]:
    values = sums.evidence.estimate()
    if burst:
        # A burst has one scene, and Eq. 3 magnifies the noise of its dark pixels. So each pixel is
        # divided by its deviation (the Cramér-Rao bound), as a single residual in effect already is.
        values *= namespace(values).sqrt(sums.evidence.denominator)
    return values, None if sums.cells is None else (sums.cells / sums.photos).astype(np.float16)


_estimate_program = FewPrograms(jax.jit(_estimate, static_argnums=1))


def fetched(row: AnyArray) -> np.ndarray:
    """Copy a result to the host, without its leading axis and in row order."""
    return np.require(jax.device_get(row)[0], requirements=["C", "W"])


class Runner:
    """Holds the weights on this host's devices, and runs the programs there."""

    def __init__(self, methods: Mapping[str, Method]) -> None:
        """`methods` has one for each kind of photo."""
        self.mesh, self._methods = data_mesh(), methods
        # XLA's CPU threads gain little on operations that fit the cache, so each core gets a tile of its
        # own. An accelerator needs a second thread only, to queue one batch while it computes another.
        self._on_cpu = self.mesh.devices[0].platform == "cpu"
        self._threads = min(core_count(), MAX_THREADS) if self._on_cpu else 2
        self._weights: dict[Method, Tree] = {}
        self._own_sizes: set[tuple[int, ...]] = set()

    def residuals(
        self, photos: Iterable[Photo], *, cells: bool = False, one_off: bool = False
    ) -> Iterator[tuple[Photo, AnyResidual]]:
        """Each photo with its residual and, if asked, its `cell_luminance`. Only a few are under way.

        `one_off` says that the photos are no data set, so that their size may never come again.
        """
        found: list[Any] = []
        tiles = ((batch, tile) for batch in self._batches(photos, one_off) for tile in batch.tiles())
        for batch, tile in prefetch(self._residual, tiles, workers=self._threads):
            found.append(tile)
            if len(found) == batch.count:
                rows, found = batch.joined(found, cells), []
                yield from zip(batch.photos, rows, strict=True)

    def on_devices(self, shape: tuple[int, ...], one_off: bool) -> bool:
        """Whether the devices do all of the work for photos of this height and width.

        On a CPU the host is about as quick, has nothing to compile, and needs half of the memory.
        """
        by_host = self._on_cpu and (one_off or math.prod(shape) >= LARGE_PIXELS)
        return shape in self._own_sizes and not by_host

    def add(self, sums: EvidenceSums | None, one: AnyResidual) -> EvidenceSums:
        """The sums with one more photo added. Without `sums`, they start with this photo."""
        estimates_k = self._methods["raw"].estimates_k
        if isinstance(one, Residual):
            return with_photo(estimates_k, *jax.device_put((sums, one), self.mesh.devices[0]))
        earlier, cells, count = jax.device_get(sums) or (None, np.float32(0), 0)
        evidence = host_steps.with_photo(estimates_k, earlier, one)
        return EvidenceSums(evidence, None if one.cells is None else cells + one.cells, np.float32(count + 1))

    def finish(self, estimates: Sequence[tuple[AnyArray, AnyArray | None]], how: Finishing) -> Finished:
        """A batch of fingerprints, from estimates of one size and their luminance: one a device at most."""
        if isinstance(estimates[0][0], np.ndarray):
            return batch_of([host_steps.finish(how, *one) for one in estimates], self.mesh)
        batch = batch_of(estimates, self.mesh)
        return program(self.mesh, programs.finish, how)(in_use(self.mesh, len(estimates)), *batch)

    def batched(self, items: Iterable[Tree], form: Callable[[Tree], object]) -> Iterator[list[Tree]]:
        """The items in order, as many at a time as there are devices, while their `form` stays the same."""
        for _, alike in groupby(items, form):
            while batch := list(islice(alike, self.mesh.size)):
                yield batch

    def _batches(self, photos: Iterable[Photo], one_off: bool) -> Iterator[_Batch]:
        def form(photo: Photo) -> tuple[Method, tuple[int, ...], np.dtype]:
            return self._methods[photo.kind], photo.pixels.shape, photo.pixels.dtype

        for members in self.batched(photos, form):
            method, shape = self._methods[members[0].kind], members[0].pixels.shape[:2]
            if method not in self._weights:
                self._weights[method] = jax.device_put(method.variables, NamedSharding(self.mesh, P()))
            if len(self._own_sizes) < OWN_SIZES and (not one_off or math.prod(shape) >= SENSOR_PIXELS):
                self._own_sizes.add(shape)
            used, variables = in_use(self.mesh, len(members)), self._weights[method]
            run = partial(programs.residual_program(method, self.mesh), used, variables=variables)
            tiling = own_tiling(method, shape, self.mesh)
            if self.on_devices(shape, one_off):
                yield _DeviceBatch(members, tiling, run, self.mesh)
            elif shape in self._own_sizes or method.halo is None:
                yield HostBatch(members, tiling.windows, run, self.mesh)
            elif method is WAVELET:  # It pads at each of its levels, so no other size gives its result.
                yield HostBatch(members, tiling.windows, None, self.mesh)
            else:
                shared = shared_windows(shape, method.halo, method.multiple, method.alignment)
                yield HostBatch(members, shared or tiling.windows, run, self.mesh)

    def _residual(self, task: tuple[_Batch, Any]) -> tuple[_Batch, Any]:
        batch, tile = task
        return batch, batch.residual(tile)
