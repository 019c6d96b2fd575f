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
from necf_jax.runtime.devices import DATA_AXIS, by_row, compiler_options
from necf_jax.training.objective import LOSS_TERMS, Batch, Objective
from necf_jax.training.parts import REGISTERED, Parts
from necf_jax.training.sources import HostBatch
from necf_jax.training.step import Tree


def validation_program(
    network: nn.Module, config: ConfigDict, mesh: Mesh, parts: Parts = REGISTERED
) -> jax.stages.Wrapped:
    """`(variables, batch) -> (residuals, fingerprints, each crop's own losses)`, on every device."""
    forward, objective = Forward.of(network, config.precision), Objective(config, parts)

    @jax.named_scope("validation")
    def fingerprints_of(variables: Tree, part: Batch) -> tuple[Array, Array, Array]:
        with jax.named_scope("decode_batch"):
            images = from_codes(part["image"])
        with jax.named_scope("forward"):
            residuals = forward(variables, images)
        fingerprints = residuals
        if config.validation.postprocess:
            fingerprints = ops.postprocess(residuals, estimates_k=forward.estimates_k)
        return residuals, fingerprints, objective.per_crop(residuals, part)["loss"]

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
    network: nn.Module, config: ConfigDict, crops: HostBatch, mesh: Mesh, parts: Parts = REGISTERED
) -> Callable[[Tree], dict[str, float]]:
    """`variables -> metrics`: the loss with all crops as one batch, and how well pairs are told apart."""
    on_all_devices, count = validation_program(network, config, mesh, parts), len(crops["image"])
    objective = Objective(config, parts)

    @jax.jit
    @jax.named_scope("validation")
    def joint_loss(residuals: Array, batch: Batch) -> Array:
        return objective.joint(residuals, batch, None)["loss"].mean()

    size, rows = validation_batch_size(config, count, mesh), by_row(mesh)

    def put(start: int) -> Batch:
        part = jax.tree.map(lambda a: a[np.arange(start, start + size) % count], crops)
        return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, rows, a.__getitem__), part)

    if not objective.terms.keys() <= LOSS_TERMS.keys():  # A user's loss should fail now, if it fails here.
        residuals = jax.ShapeDtypeStruct(crops["image"].shape[:3], np.float32)
        jax.eval_shape(objective.per_crop, residuals, crops)
        if objective.compares_crops:
            joint_loss.trace(residuals, crops)

    def validate(variables: Tree) -> dict[str, float]:
        found = [jax.device_get(on_all_devices(variables, put(at))) for at in range(0, count, size)]
        residuals, fingerprints, losses = (
            np.concatenate(arrays)[:count] for arrays in zip(*found, strict=True)
        )
        joint = float(joint_loss(residuals, crops)) if objective.compares_crops else 0
        metrics = {"validation_loss": float(losses.mean()) + joint}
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
    """What a device may hold beside a train step's needs: all the residuals in float32, four times."""
    return 4 * 4 * crops["image"][..., 0].size


def pair_scores(scores: np.ndarray, crops: HostBatch) -> tuple[np.ndarray, np.ndarray]:
    """Genuine and impostor NCCs between crops at one position. Pairs within a burst are neither."""
    position, identity, burst = (
        crops[key][:, None] == crops[key][None, :] for key in ("position", "identity", "burst")
    )
    pairs = np.triu(position, 1)
    return scores[pairs & identity & ~burst], scores[pairs & ~identity]
