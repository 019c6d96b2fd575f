"""The three programs that run on accelerators, traced from shapes alone, and what they cost."""

import math
import re
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from ml_collections import ConfigDict

from necf_jax.extraction.runner import PIXELS_PER_ACCELERATOR, TILE_SHAPE, extraction_program
from necf_jax.models.network import Forward
from necf_jax.ops.pairwise import DEVICE_TILE, dot_tile, sharded
from necf_jax.ops.streaming import PANEL_COLUMNS
from necf_jax.runtime.devices import DATA_AXIS
from necf_jax.training.checks import check_config
from necf_jax.training.plan import starting_model
from necf_jax.training.sources import SimulatorSource
from necf_jax.training.step import build_optimizer, make_train_step, new_state

ANY_LENGTH = 1000  # Steps. The schedule's length is one constant in the program.

COLLECTIVE = re.compile(
    r" = (?P<result>.*?) (?P<kind>all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)"
    r"(?:-done)?\("
)
ARRAY = re.compile(r"\b(?P<type>pred|[a-z]+(?P<bits>\d+))\[(?P<shape>[\d,]*)\]")


def trace_programs(config: ConfigDict, mesh: Mesh) -> dict[str, jax.stages.Traced]:
    """The train step, a batch of extraction's largest tiles, and one tile of the NCC matrix."""
    check_config(config, mesh.size)

    def on_mesh(tree: Any, *spec: str | None) -> Any:
        sharding = NamedSharding(mesh, P(*spec))
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)

    forward = Forward.of(starting_model(config).network, config.precision)
    network = forward.network
    optimizer = build_optimizer(config.optimizer, config.num_steps or ANY_LENGTH)
    state = on_mesh(jax.eval_shape(lambda: new_state(network, optimizer)))
    batch = on_mesh(_batch_shapes(config, forward.channels), DATA_AXIS)
    tile_count = mesh.size * (PIXELS_PER_ACCELERATOR // (TILE_SHAPE[0] * TILE_SHAPE[1]))
    tiles = on_mesh(jax.ShapeDtypeStruct((tile_count, *TILE_SHAPE, forward.channels), np.float32), DATA_AXIS)
    columns = PANEL_COLUMNS + -PANEL_COLUMNS % mesh.size
    rows = on_mesh(jax.ShapeDtypeStruct((DEVICE_TILE, columns), np.float32), None, DATA_AXIS)
    return {
        "train step": make_train_step(network, optimizer, config, mesh).trace(state, batch),
        "extraction": extraction_program(forward, mesh).trace(state.variables, tiles),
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
    sample["number"] = np.empty(1, np.uint32)
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((config.batch_size, *a.shape[1:]), a.dtype), sample)


@dataclass(frozen=True)
class Collective:
    kind: str
    result: str  # Its largest array, such as f32[2048,2048].
    bytes: int  # Of all its results, on one device.


def collectives(hlo: str) -> list[Collective]:
    """Those in the text of a compiled program, largest first."""
    found = []
    for match in filter(None, map(COLLECTIVE.search, hlo.splitlines())):
        arrays = [(_bytes(array), array[0]) for array in ARRAY.finditer(match["result"])]
        found.append(Collective(match["kind"], max(arrays)[1], sum(size for size, _ in arrays)))
    return sorted(found, key=lambda collective: -collective.bytes)


def _bytes(array: re.Match[str]) -> int:
    return math.prod(int(size) for size in array["shape"].split(",") if size) * int(array["bits"] or 8) // 8
