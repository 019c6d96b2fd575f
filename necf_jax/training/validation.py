"""Accuracy on cameras that are not trained on."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from ml_collections import ConfigDict

from necf_jax import ops
from necf_jax.dataset.format import from_codes
from necf_jax.metrics import Roc
from necf_jax.models.network import Forward
from necf_jax.runtime.devices import DATA_AXIS, compiler_options
from necf_jax.training.objective import Batch, per_crop_losses
from necf_jax.training.sources import HostBatch
from necf_jax.training.step import Tree


def validation_program(network: nn.Module, config: ConfigDict, mesh: Mesh) -> jax.stages.Wrapped:
    """`(variables, batch) -> (fingerprints, losses)`, replicated on every device."""
    forward = Forward.of(network, config.precision)

    @jax.named_scope("validation")
    def fingerprints_of(variables: Tree, part: Batch) -> tuple[Array, Array]:
        with jax.named_scope("decode_batch"):
            images = from_codes(part["image"])
        with jax.named_scope("forward"):
            residuals = forward(variables, images)
        losses = per_crop_losses(residuals, part, config)["loss"]
        if config.validation.postprocess:
            residuals = ops.postprocess(residuals, estimates_k=forward.estimates_k)
        return residuals, losses

    specs: dict[str, Any] = {"in_specs": (P(), P(DATA_AXIS)), "out_specs": P(DATA_AXIS)}
    return jax.jit(
        jax.shard_map(fingerprints_of, mesh=mesh, check_vma=False, **specs),
        out_shardings=NamedSharding(mesh, P()),
        compiler_options=compiler_options(mesh),
    )


def validation_batch_size(config: ConfigDict, count: int, mesh: Mesh) -> int:
    """How many of `count` crops the devices take at a time."""
    return mesh.size * min(config.micro_batch_size, config.batch_size // mesh.size, -(-count // mesh.size))


def make_validation(
    network: nn.Module, config: ConfigDict, crops: HostBatch, mesh: Mesh
) -> Callable[[Tree], dict[str, float]]:
    """`variables -> metrics`: the loss of each crop alone, and how well pairs are told apart."""
    on_all_devices, count = validation_program(network, config, mesh), len(crops["image"])
    size, rows = validation_batch_size(config, count, mesh), NamedSharding(mesh, P(DATA_AXIS))

    def put(start: int) -> Batch:
        part = jax.tree.map(lambda a: a[np.arange(start, start + size) % count], crops)
        return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, rows, a.__getitem__), part)

    def validate(variables: Tree) -> dict[str, float]:
        parts = [jax.device_get(on_all_devices(variables, put(at))) for at in range(0, count, size)]
        fingerprints, losses = (np.concatenate(arrays)[:count] for arrays in zip(*parts, strict=True))
        metrics = {"validation_loss": float(losses.mean())}
        if np.isfinite(fingerprints).all():
            genuine, impostor = pair_scores(ops.ncc_matrix(fingerprints), crops)
            if len(genuine) and len(impostor):
                curve = Roc.from_scores(genuine, impostor)
                metrics |= {"validation_auc": float(curve.auc), "validation_eer": float(curve.eer)}
                metrics["validation_separation"] = separation(genuine, impostor)
        return metrics

    return validate


def separation(genuine: np.ndarray, impostor: np.ndarray) -> float:
    """(genuine mean − impostor mean) / impostor standard deviation."""
    return float((genuine.mean() - impostor.mean()) / max(impostor.std(), 1e-6))


def validation_bytes(crops: HostBatch) -> int:
    """What a device may hold beside a train step's needs: all the fingerprints in float32, twice."""
    return 2 * 4 * crops["target"].size


def pair_scores(scores: np.ndarray, crops: HostBatch) -> tuple[np.ndarray, np.ndarray]:
    """Genuine and impostor NCCs between crops at one position. Pairs within a burst are neither."""
    position, identity, burst = (
        crops[key][:, None] == crops[key][None, :] for key in ("position", "identity", "burst")
    )
    pairs = np.triu(position, 1)
    return scores[pairs & identity & ~burst], scores[pairs & ~identity]
