"""Changing each batch on the devices, in ways that keep its fingerprints valid, or in the user's own."""

import zlib
from collections.abc import Callable, Mapping
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array
from ml_collections import ConfigDict

from necf_jax.errors import InputError
from necf_jax.training.objective import Batch, decoded
from necf_jax.training.parts import Parts

Augmentation = Callable[[Array, Batch], Batch]

STREAM = 2**32 - 1  # Dropout's keys are made from the seed and the numbers below this.


def gain(key: Array, batch: Batch, stops: float) -> Batch:
    """Expose each crop up to `stops` darker or brighter. The pattern multiplies the light, so it stays."""
    images = batch["image"]
    factors = 2 ** jax.random.uniform(key, (len(images), 1, 1, 1), minval=-stops, maxval=stops)
    # A saturated pixel holds no pattern, and must not pass for one that does.
    return batch | {"image": jnp.where(images >= 1, images, jnp.minimum(images * factors, 1))}


def noise(key: Array, batch: Batch, most: float) -> Batch:
    """Add white noise to each crop, with a deviation of 0 to `most` on a 0-255 scale."""
    images, (first, second) = batch["image"], jax.random.split(key)
    deviations = jax.random.uniform(first, (len(images), 1, 1, 1), maxval=most / 255)
    return batch | {"image": images + deviations * jax.random.normal(second, images.shape)}


def turns(key: Array, batch: Batch, _: bool) -> Batch:
    """Put all crops of an identity, and their target, in one of the eight rotations and flips.

    Simulated sensors of one camera model turn together, so that what they share still lines up.
    """
    groups = batch.get("camera_model", batch["identity"])
    chosen = jax.vmap(lambda group: jax.random.bernoulli(jax.random.fold_in(key, group), shape=(3,)))(groups)

    def turned(array: Array, choices: Array) -> Array:
        for choice, turn in zip(choices, (jnp.flipud, jnp.fliplr, lambda x: x.swapaxes(0, 1)), strict=True):
            array = jnp.where(choice, turn(array), array)
        return array

    return batch | {name: jax.vmap(turned)(array, chosen) for name, array in batch.items() if array.ndim > 2}


AUGMENTATIONS: dict[str, Callable[..., Batch]] = {"gain": gain, "noise": noise, "turns": turns}


def augmented(batch: Batch, step: Array | int, config: ConfigDict, parts: Parts) -> Batch:
    """The global batch after the config's augmentations: the built-in ones, then the user's by name.

    Each sees the whole batch as one array, and a key of the seed and the step. So the compiler shares the
    work among the devices, and their number does not change the result.
    """
    for name in (*AUGMENTATIONS, *parts.names("augmentation")):
        if not (strength := config.augment.get(name)):
            continue
        own = parts.find("augmentation", name, config=config)
        with jax.named_scope(f"augment_{name}"):
            numbers = map(jnp.uint32, (STREAM, zlib.crc32(name.encode()), step))
            key = reduce(jax.random.fold_in, numbers, jax.random.key(config.seed))
            changed = own(key, decoded(batch)) if own else AUGMENTATIONS[name](key, decoded(batch), strength)
        _check(name, changed, batch)
        batch = dict(changed)
    return batch


def _check(name: str, changed: object, batch: Batch) -> None:
    size = len(batch["image"])
    if not (
        isinstance(changed, Mapping)
        and changed.keys() >= batch.keys()
        and all(jnp.shape(array)[:1] == (size,) for array in changed.values())
        and jnp.issubdtype(changed["image"].dtype, jnp.floating)
    ):
        raise InputError(
            f"the augmentation {name} must return the whole batch: a dict with {', '.join(batch)}, each of "
            f"{size} rows, and the images as floats. Return batch | {{'image': ...}}."
        )
