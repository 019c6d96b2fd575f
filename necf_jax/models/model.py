"""A network together with its weights."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict
from jaxtyping import Array, Float

from necf_jax.errors import InputError
from necf_jax.models.network import Forward, as_linen, is_built_in, spec_of, without_sown
from necf_jax.ops.images import fit_images
from necf_jax.ops.postprocessing import postprocess
from necf_jax.ops.sharding import AnyArray, on_any_mesh, over_batch


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A `Network` with its Flax `variables`. `notes` says where the weights came from.

    Values that the network sowed are dropped from the variables.

    `residuals` and `fingerprints` are pure. They take the variables as an argument, so that `jax.grad`
    reaches them and `jax.jit` does not copy them into the program. Sharded images give a sharded computation.

    >>> model = necf_jax.load_model("default-raw")
    >>> jax.eval_shape(model.fingerprints, model.variables, jnp.zeros((2, 30, 50))).shape
    (2, 30, 50)
    """

    network: nn.Module
    variables: Mapping[str, Any]
    notes: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        vars(self).update(network=as_linen(self.network), variables=without_sown(self.variables))

    def residuals(self, variables: Any, images: Float[AnyArray, "b h w *c"]) -> Float[Array, "b h w"]:
        """The DN(I) of the paper's Eq. 5, for grey or RGB images of any size, with values from 0 to 1."""
        return _run(Forward.of(self.network), False, _checked(images), variables)

    def fingerprints(self, variables: Any, images: Float[AnyArray, "b h w *c"]) -> Float[Array, "b h w"]:
        """`residuals` after the `ops.postprocess` that suits this network: what an `Extractor` gives."""
        return _run(Forward.of(self.network), True, _checked(images), variables)

    @cached_property
    def spec(self) -> dict[str, Any]:
        """The network's name and options, as a config's `model` and a model file hold them."""
        return spec_of(self.network)

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """The weights by path, such as `params/kernel_0`, in float32."""
        flat = flatten_dict(nn.unbox(self.variables), sep="/")
        for name, array in flat.items():
            if not jnp.issubdtype(getattr(array, "dtype", float), jnp.floating):
                raise InputError(
                    f"the variable {name} is {array.dtype}. A model holds floating-point arrays only."
                )
        return {name: np.asarray(flat[name], "<f4", order="C") for name in sorted(flat)}

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the network's name, options and weights: the same in any container."""
        options = self.spec
        if is_built_in(self.network):  # Leave out defaults, so that a new option changes no digest.
            defaults = {field.name: field.default for field in dataclasses.fields(self.network)}
            options = {name: value for name, value in options.items() if value != defaults.get(name)}
        shapes = {name: array.shape for name, array in self.arrays.items()}
        digest = hashlib.sha256(json.dumps([options, shapes], sort_keys=True).encode())
        for array in self.arrays.values():
            digest.update(array.tobytes())
        return digest.hexdigest()

    def __repr__(self) -> str:
        fields = [
            field.name for field in dataclasses.fields(self.network) if field.name not in ("parent", "name")
        ]
        pairs = getattr(self.network, "nnx_options", [(name, getattr(self.network, name)) for name in fields])
        options = ", ".join(f"{name}={value!r}" for name, value in pairs)
        weights = sum(np.size(array) for array in jax.tree.leaves(self.variables))
        return f"Model({type(self.network).__name__}({options}), {weights:,} weights)"


def to_nnx(model: Model) -> Any:
    """A new instance of your NNX class with the model's weights, in evaluation mode."""
    if not hasattr(model, "network") or not hasattr(model.network, "nnx_options"):
        raise InputError(
            f"{model!r:.60} is not a Model of an NNX module. `load_model` reads one from a file or a run. "
            "For a linen network, use flax.nnx.bridge.ToNNX."
        )
    return model.network.instance(model.variables)


def _checked(images: Array) -> Array:
    if (
        images.ndim < 3
        or images.shape[3:] not in ((), (1,), (3,))
        or not jnp.issubdtype(images.dtype, jnp.floating)
    ):
        raise InputError(
            f"a model got images of {images.dtype} {images.shape}. Give floats from 0 (black) to 1 "
            "(saturation), as [batch, height, width] or with 1 or 3 channels last. For photos as they are "
            "stored, use an Extractor."
        )
    return images


@partial(jax.jit, static_argnums=(0, 1))
@on_any_mesh
def _run(forward: Forward, finish: bool, images: Array, variables: Any) -> Array:
    def on_each_device(images: Array, variables: Any) -> Array:
        height, width = images.shape[1:3]
        with jax.named_scope("prepare_images"):
            images = (images if images.ndim == 4 else images[..., None]).astype(jnp.float32)
            images = fit_images(images, forward.channels, forward.multiple)
        with jax.named_scope("network"):
            residuals = forward(variables, images)[:, :height, :width]
        return postprocess(residuals, estimates_k=forward.estimates_k) if finish else residuals

    return over_batch(on_each_device, images, variables)
