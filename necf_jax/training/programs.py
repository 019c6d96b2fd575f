"""The three programs that run on accelerators, traced from shapes alone for any mesh."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from ml_collections import ConfigDict

from necf_jax.fingerprint.devices import PIXELS_PER_ACCELERATOR, TILE_SHAPE, extraction_program
from necf_jax.ops.correlation import PANEL_COLUMNS
from necf_jax.ops.pairwise import DEVICE_TILE, dot_tile, sharded
from necf_jax.runtime import DATA_AXIS
from necf_jax.training.checks import check_config
from necf_jax.training.optimizer import build_optimizer
from necf_jax.training.plan import starting_model
from necf_jax.training.sources import SimulatorSource
from necf_jax.training.step import make_train_step, new_state

ANY_LENGTH = 1000  # Steps. The schedule's length is one constant in the program.


def trace_programs(config: ConfigDict, mesh: Mesh) -> dict[str, jax.stages.Traced]:
    """The train step, a batch of extraction's largest tiles, and one tile of the NCC matrix."""
    check_config(config, mesh.size)

    def on_mesh(tree: Any, *spec: str | None) -> Any:
        sharding = NamedSharding(mesh, P(*spec))
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)

    network = starting_model(config).network.clone(precision=config.precision)
    optimizer = build_optimizer(config.optimizer, config.num_steps or ANY_LENGTH)
    state = on_mesh(jax.eval_shape(lambda: new_state(network, optimizer)))
    batch = on_mesh(_batch_shapes(config, network.channels), DATA_AXIS)
    tile_count = mesh.size * (PIXELS_PER_ACCELERATOR // (TILE_SHAPE[0] * TILE_SHAPE[1]))
    tiles = on_mesh(jax.ShapeDtypeStruct((tile_count, *TILE_SHAPE, network.channels), np.float32), DATA_AXIS)
    columns = PANEL_COLUMNS + -PANEL_COLUMNS % mesh.size
    rows = on_mesh(jax.ShapeDtypeStruct((DEVICE_TILE, columns), np.float32), None, DATA_AXIS)
    return {
        "train step": make_train_step(network, optimizer, config, mesh).trace(state, batch),
        "extraction": extraction_program(network, mesh).trace(state.variables, tiles),
        "matrix": sharded(dot_tile, mesh).trace(rows, rows),
    }


def _batch_shapes(config: ConfigDict, channels: int) -> dict[str, jax.ShapeDtypeStruct]:
    if config.source == "simulator":
        sample = SimulatorSource(config, channels).batch(0, 0, 1)
    else:
        size, noisy = (1, config.crop_size, config.crop_size), config.loss.denoising
        sample = {
            "image": np.empty((*size, channels), np.float32 if noisy else np.uint16),
            "target": np.empty(size, np.float32 if noisy else np.float16),
            "identity": np.empty(1, np.int32),
        }
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((config.batch_size, *a.shape[1:]), a.dtype), sample)
