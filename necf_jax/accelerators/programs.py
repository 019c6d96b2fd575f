"""Every program that runs on accelerators, traced from shapes alone, by the job that runs it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.extraction.device_store import buffer_update_program
from necf_jax.extraction.programs import (
    WAVELET,
    Levels,
    Method,
    network_method,
    trace_extraction,
)
from necf_jax.extraction.runner import Residual, with_photo
from necf_jax.gallery.cache import spectrum_program
from necf_jax.gallery.search_crops import MOST_IN_BATCH, best_shifts, template_batch_size
from necf_jax.gallery.search_whole import aligned_projections, flipped_z_scores
from necf_jax.matching.geometry import band_shape
from necf_jax.matching.matrix import Similarity, trace_matrix
from necf_jax.matching.peak import correlation_sums
from necf_jax.matching.query import border_of
from necf_jax.models.model import Model
from necf_jax.models.model_file import load_model
from necf_jax.models.network import Forward
from necf_jax.ops import warps
from necf_jax.ops.gram import Gram, add_program, add_uploaded, start_program
from necf_jax.runtime.devices import DATA_AXIS, data_mesh, placed
from necf_jax.training.config import check_config
from necf_jax.training.device_data import CropTable, gather_program
from necf_jax.training.inputs import as_batch
from necf_jax.training.objective import losses_needing
from necf_jax.training.optimizer import build_optimizer
from necf_jax.training.plan import starting_model
from necf_jax.training.sources import HostBatch, SimulatorSource
from necf_jax.training.step import make_train_step, new_state
from necf_jax.training.validation import validation_batch_size, validation_program

ANY_LENGTH = 1000  # Steps. The schedule's length is one constant in the program.
PAPER_CROPS = 150_000  # The paper's training set.
PAPER_PHOTOS, PAPER_SHAPE = 1665, (2048, 2048)  # And its benchmark.
PHONE_SHAPE = (3024, 4032)
EXTRACTIONS = ("default", "network", "wavelet")
JOBS = ("train", *EXTRACTIONS, "matrix", "bits", "tiles", "gallery")

Programs = dict[str, tuple[jax.stages.Traced, int]]
"""By name, each with how often a device runs it. That is 0 for one that a job runs only now and then."""


@dataclass(frozen=True)
class Workload:
    """A train step of `config`, and a benchmark of `photos` RAW photos of `shape`, on all hosts of `mesh`.

    The gallery has one device, and a processed photo of `phone_shape`.
    """

    config: ConfigDict
    mesh: Mesh
    photos: int = PAPER_PHOTOS
    shape: tuple[int, int] = PAPER_SHAPE
    phone_shape: tuple[int, int] = PHONE_SHAPE

    def trace(self, job: str) -> Programs:
        """`job` is one of `JOBS`. The networks run at the config's precision."""
        jobs: dict[str, Callable[[], Programs]] = {
            "train": self._training,
            "default": lambda: self._extraction(self._method(load_model("default-raw"))),
            "network": lambda: self._extraction(self._method(self._untrained())),
            "wavelet": lambda: self._extraction(WAVELET),
            "matrix": lambda: trace_matrix(self.mesh, self.photos, self.shape, Similarity()),
            "bits": lambda: trace_matrix(self.mesh, self.photos, self.shape, Similarity(bits=True)),
            "tiles": self._tiles,
            "gallery": self._gallery,
        }
        return jobs[job]()

    @cached_property
    def _forward(self) -> Forward:
        return Forward.of(starting_model(self.config).network, self.config.precision)

    @property
    def _host(self) -> Mesh:
        """Each host extracts and searches on its own devices."""
        first = self.mesh.devices[0].process_index
        return data_mesh([device for device in self.mesh.devices if device.process_index == first])

    def _untrained(self) -> Model:
        return Model(self._forward.network, jax.eval_shape(self._forward.init, jax.random.key(0)))

    def _method(self, model: Model) -> Method:
        return network_method("network", model, self.config.precision)

    def _training(self) -> Programs:
        config, mesh, network = self.config, self.mesh, self._forward.network
        check_config(config, mesh.size)
        optimizer = build_optimizer(config, config.num_steps or ANY_LENGTH)
        state = placed(
            jax.eval_shape(lambda: new_state(network, optimizer, ema=bool(config.ema_decay))), mesh
        )
        sample = _sample(config, self._forward.channels)
        batch = as_batch(sample, config.batch_size, mesh)
        programs = {"train step": (make_train_step(network, optimizer, config, mesh).trace(state, batch), 1)}
        if config.validation.share:
            part = as_batch(sample, validation_batch_size(config, config.validation.crops, mesh), mesh)
            programs["validation"] = validation_program(network, config, mesh).trace(state.variables, part), 0
        if (
            config.source == "simulator"
            or losses_needing(config, "noise")
            or config.input.on_device == "never"
        ):
            return programs
        images = CropTable(PAPER_CROPS, batch["image"].shape[1:], mesh)
        targets = CropTable(PAPER_CROPS // config.photos_per_identity, batch["target"].shape[1:], mesh)
        tables = placed([_like(table.shape, np.uint16) for table in (images, targets)], mesh, None, DATA_AXIS)
        crops = (
            _like((images.rows_per_load, math.prod(images.crop)), np.uint16),
            _like((mesh.size,), np.int32),
        )
        indices = placed(_like((config.batch_size, 2), np.uint32), mesh, DATA_AXIS)
        rows_per_target = math.gcd(config.photos_per_identity, config.batch_size // mesh.size)
        return {
            "loading": (images.store_program().trace(tables[0], *placed(crops, mesh, DATA_AXIS)), 0),
            "batch gather": (gather_program(images, targets, rows_per_target).trace(*tables, indices), 1),
        } | programs

    def _extraction(self, method: Method) -> Programs:
        host, batches = self._host, -(-self.photos // self.mesh.size)
        programs = trace_extraction(method, host, self.shape)
        finished = placed(programs["post-processing"][0].out_info, host, DATA_AXIS)
        buffer = jax.tree.map(lambda a: a.update(shape=(batches * a.shape[0], *a.shape[1:])), finished)
        slot = placed(_like((), np.int32), host)
        programs["keeping"] = buffer_update_program(host).trace(buffer, finished, slot), 1
        return {name: (traced, times * batches) for name, (traced, times) in programs.items()}

    def _tiles(self) -> Programs:
        """What `ops.ncc_matrix` and `ops.bit_correlation` run for NumPy arrays, on one host."""
        host, programs = self._host, {}
        floats = Gram((-(-self.photos // host.size),), host)
        bits = replace(floats, centre=False, signs=True, normalise=False)
        pixels = min(math.prod(self.shape), floats.band_pixels)
        for name, gram, width, dtype in (
            ("float32", floats, pixels, "f4"),
            ("bits", bits, pixels // 8, "u1"),
        ):
            band = _like((host.size * gram.rows[0], width), dtype)
            arguments = placed((jax.eval_shape(start_program(gram)), [band]), host, DATA_AXIS)
            programs[f"band of {name}"] = add_program(add_uploaded, gram).trace(*arguments), 1
        return programs

    def _gallery(self) -> Programs:
        device, shape = data_mesh(self.mesh.devices[:1].tolist()), self.phone_shape
        method = self._method(load_model("default-processed"))
        programs = trace_extraction(method, device, (*shape, 3), np.uint8)
        del programs["luminance"]  # A gallery takes that on the host.

        def step(name: str, program: Any, *arguments: Any, times: int = 1) -> Any:
            """Static arguments are plain numbers."""
            given = (one if isinstance(one, int | float) else placed(one, device) for one in arguments)
            programs[name] = program.trace(*given), times
            return programs[name][0].out_info

        levels = Levels(_like((1, 2, 2)), _like((1,)), _like((1,), bool))
        photo = Residual(_like((1, *shape)), _like((1, *shape, 3), np.uint8), levels, None)
        sums = with_photo.eval_shape(method.estimates_k, None, photo)
        step("enrolment", with_photo, method.estimates_k, sums, photo, times=0)
        step("aligned search", aligned_projections, [_like(shape)] * 2, _like(shape))
        step("resized search", flipped_z_scores, *[_like(band_shape(shape))] * 2)
        blocks = step("block spectra", jax.jit(warps.block_spectra), _like(band_shape(shape)), times=0)
        pair, steps = [_like(blocks.shape, blocks.dtype)] * 2, _like((4,), np.int32)
        step("warp scan", jax.jit(warps.scanned), *pair, times=0)
        step("warp refinement", jax.jit(warps.refined), *pair, steps, times=0)
        step("warp undone", jax.jit(warps.moved_back), pair[0], steps, times=0)
        step("block score", jax.jit(warps.z_score_of), *pair, times=0)
        count = template_batch_size(MOST_IN_BATCH, shape, device.devices[0])
        spectra = step("spectra", spectrum_program, _like((count, *shape)))
        enrolled = _like(spectra.shape[1:], spectra.dtype)
        step("crop search", best_shifts, enrolled, spectra, *(_like((count, side)) for side in shape))
        step("PCE", correlation_sums, _like(shape), _like(shape), border_of(shape))
        return programs


def _like(shape: tuple[int, ...], dtype: Any = np.float32) -> Any:
    """What stands for such an array in tracing."""
    return jax.ShapeDtypeStruct(shape, dtype)


def _sample(config: ConfigDict, channels: int) -> HostBatch:
    """One row of a batch, without a data set to read it from."""
    if config.source == "simulator":
        return SimulatorSource(config, channels).batch(0, 0, 1)
    size, noisy = (1, config.crop_size, config.crop_size), losses_needing(config, "noise")
    return {
        "image": np.empty((*size, channels), np.float32 if noisy else np.uint16),
        "target": np.empty(size, np.float32 if noisy else np.float16),
        "identity": np.empty(1, np.int32),
    }
