"""Every program that runs on accelerators, traced from shapes alone, by the job that runs it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax.sharding import Mesh
from ml_collections import ConfigDict

from necf_jax.evaluation.gram import trace_matrix
from necf_jax.extraction.methods import WAVELET, Method, network_method
from necf_jax.extraction.programs import trace_extraction
from necf_jax.extraction.resident import shelving_program
from necf_jax.models.model import Model
from necf_jax.models.model_file import load_model
from necf_jax.models.network import Forward
from necf_jax.ops.bits import hamming_tile
from necf_jax.ops.pairwise import DEVICE_TILE, sharded
from necf_jax.runtime.devices import DATA_AXIS, data_mesh, placed
from necf_jax.training.checks import check_config
from necf_jax.training.inputs import as_batch
from necf_jax.training.plan import starting_model
from necf_jax.training.resident import Table, gather_program
from necf_jax.training.sources import HostBatch, SimulatorSource
from necf_jax.training.step import build_optimizer, make_train_step, new_state

ANY_LENGTH = 1000  # Steps. The schedule's length is one constant in the program.
PAPER_CROPS = 150_000  # The paper's training set.
PAPER_PHOTOS, PAPER_SHAPE = 1665, (2048, 2048)  # And its benchmark.
EXTRACTIONS = ("default", "network", "wavelet")
JOBS = ("train", *EXTRACTIONS, "matrix", "bits", "gallery")

Programs = dict[str, tuple[jax.stages.Traced, int]]
"""By name, each with how often a device runs it."""


@dataclass(frozen=True)
class Workload:
    """A train step of `config`, and a benchmark of `photos` RAW photos of `shape`, on all hosts of `mesh`."""

    config: ConfigDict
    mesh: Mesh
    photos: int = PAPER_PHOTOS
    shape: tuple[int, int] = PAPER_SHAPE

    def trace(self, job: str) -> Programs:
        """`job` is one of `JOBS`. The networks run at the config's precision."""
        jobs: dict[str, Callable[[], Programs]] = {
            "train": self._training,
            "default": lambda: self._extraction(self._method(load_model("default-raw"))),
            "network": lambda: self._extraction(self._method(self._untrained())),
            "wavelet": lambda: self._extraction(WAVELET),
            "matrix": lambda: trace_matrix(self.mesh, self.photos, self.shape),
            "bits": lambda: trace_matrix(self.mesh, self.photos, self.shape, "bits"),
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
        optimizer = build_optimizer(config.optimizer, config.num_steps or ANY_LENGTH)
        state = placed(jax.eval_shape(lambda: new_state(network, optimizer)), mesh)
        batch = as_batch(_sample(config, self._forward.channels), config.batch_size, mesh)
        programs = {"train step": (make_train_step(network, optimizer, config, mesh).trace(state, batch), 1)}
        if config.source == "simulator" or config.loss.denoising or config.input.on_device == "never":
            return programs
        images = Table(PAPER_CROPS, batch["image"].shape[1:], mesh)
        targets = Table(PAPER_CROPS // config.photos_per_identity, batch["target"].shape[1:], mesh)
        tables = [jax.ShapeDtypeStruct(table.shape, np.uint16) for table in (images, targets)]
        indices = placed(jax.ShapeDtypeStruct((config.batch_size, 3), np.uint32), mesh, DATA_AXIS)
        sharing = int(np.gcd(config.photos_per_identity, config.batch_size // mesh.size))
        gather = gather_program(images, targets, sharing).trace(
            *placed(tables, mesh, None, DATA_AXIS), indices
        )
        return {"batch gather": (gather, 1)} | programs

    def _extraction(self, method: Method) -> Programs:
        host, batches = self._host, -(-self.photos // self.mesh.size)
        programs = trace_extraction(method, host, self.shape)
        finished = placed(programs["post-processing"][0].out_info, host, DATA_AXIS)
        shelf = jax.tree.map(lambda a: a.update(shape=(batches * a.shape[0], *a.shape[1:])), finished)
        slot = placed(jax.ShapeDtypeStruct((), np.int32), host)
        programs["shelving"] = shelving_program(host).trace(shelf, finished, slot), 1
        return {name: (traced, times * batches) for name, (traced, times) in programs.items()}

    def _gallery(self) -> Programs:
        host, words = self._host, self.shape[0] * self.shape[1] // 32
        rows = jax.ShapeDtypeStruct((DEVICE_TILE, words + -words % host.size), np.uint32)
        return {
            "Hamming tile": (
                sharded(hamming_tile, host).trace(*placed([rows] * 2, host, None, DATA_AXIS)),
                1,
            )
        }


def _sample(config: ConfigDict, channels: int) -> HostBatch:
    """One row of a batch, without a data set to read it from."""
    if config.source == "simulator":
        sample = SimulatorSource(config, channels).batch(0, 0, 1)
    else:
        size, noisy = (1, config.crop_size, config.crop_size), config.loss.denoising
        sample = {
            "image": np.empty((*size, channels), np.float32 if noisy else np.uint16),
            "target": np.empty(size, np.float32 if noisy else np.float16),
            "identity": np.empty(1, np.int32),
        }
    return sample | {"number": np.empty(1, np.uint32)}
