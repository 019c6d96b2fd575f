"""Making one array function serve NumPy arrays on the host, and JAX arrays however they are sharded."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Array, Shaped

from necf_jax.errors import Arguments, Returned
from necf_jax.kernels.dispatch import with_kernels
from necf_jax.ops.checks import require_grey

AnyArray: TypeAlias = Any  # NumPy's or JAX's. A result is of its argument's kind, which a union would lose.


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any is a JAX array, and otherwise NumPy, which has nothing to compile."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def arange(length: int) -> Any:
    """NumPy's, which leaves nothing to compile, unless `length` is the symbolic size of an export."""
    return np.arange(length) if isinstance(length, int) else jnp.arange(length)


def floating(x: Any) -> Any:
    """`x` as float32, unless it is float64. Sums in half precision would be useless."""
    x = namespace(x).asarray(x)
    return x if x.dtype in (np.float32, np.float64) else x.astype(np.float32)


def mesh_of(*arrays: Any, explicit: bool = False) -> AbstractMesh | None:
    """The mesh that the arrays are sharded over, if its axes are `explicit` or, by default, automatic.

    It is None on one device, and inside `pmap` or `shard_map`.
    """
    meshes = (jax.typeof(array).sharding.mesh for array in arrays if isinstance(array, jax.Array))
    spread = (mesh for mesh in meshes if mesh.size > 1 and not mesh.manual_axes)
    return next((mesh for mesh in spread if bool(mesh.explicit_axes) == explicit), None)


def on_any_mesh(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Let `function` take arrays on the explicit axes that `jax.make_mesh` gives.

    There, every product and reshape would have to name its result's sharding. So the compiler chooses them,
    and a result that has the first array's leading axis is sharded along it as that array is.
    """

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        leaves, tree = jax.tree.flatten((args, kwargs))
        arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        mesh = mesh_of(*arrays.values(), explicit=True)
        if mesh is None:
            return function(*args, **kwargs)

        first = next(iter(arrays.values()))

        def call(arrays: dict[int, Any]) -> Returned:
            args, kwargs = jax.tree.unflatten(
                tree, (arrays.get(place, leaf) for place, leaf in enumerate(leaves))
            )
            return function(*args, **kwargs)

        def sharding(result: jax.ShapeDtypeStruct) -> NamedSharding:
            along = jax.typeof(first).sharding.spec[:1] if result.shape[:1] == first.shape[:1] else ()
            return NamedSharding(mesh, P(*along))

        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):  # Not the one from `jax.set_mesh`.
            results = jax.eval_shape(
                call, jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arrays)
            )
        return jax.sharding.auto_axes(call, out_sharding=jax.tree.map(sharding, results))(arrays)

    return wrapped


def over_batch(function: Callable[..., Array], batch: Any, *shared: Any) -> Array:
    """`function(batch, *shared)`, with each device working on its own part of the leading axis.

    Left alone, the compiler gathers the whole batch on every device for an FFT or a loop. Call it under
    `jit`.
    """
    arrays = jax.tree.leaves(batch)
    mesh = mesh_of(*arrays)
    axes, parts = [], 1
    for axis, size in mesh.shape.items() if mesh else ():
        if len(arrays[0]) % (parts * size) == 0:
            axes.append(axis)
            parts *= size
    if not axes:
        return function(batch, *shared)
    rows = P(tuple(axes))
    specs = (rows, *[P()] * len(shared))
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)(batch, *shared)


def vary_like(x: Array, weights: Any) -> Any:
    """Inside `shard_map`, mark the weights as varying over the axes of `x`, so their gradients are summed."""

    def varied(array: Array) -> Array:
        axes = jax.typeof(x).manual_axis_type.varying - jax.typeof(array).manual_axis_type.varying
        return lax.pcast(array, tuple(axes), to="varying") if axes else array

    return jax.tree.map(varied, weights)


def image_filter(function: Callable[[Array], Array]) -> Callable[[AnyArray], Array]:
    """Compile a function of images `[..., height, width]`, for any type of number and any sharding.

    It runs in a `jax.named_scope` of its own name.
    """

    @wraps(function)
    def wrapped(x: Array) -> Array:
        require_grey(function.__name__, x=x)
        with jax.named_scope(function.__name__.lstrip("_")):
            return over_batch(function, floating(x)) if x.ndim > 2 else function(floating(x))

    return jax.jit(on_any_mesh(wrapped))


def by_feature(rows: Shaped[Array, "local features"], axis_name: str) -> Shaped[Array, "all share"]:
    """Inside `pmap` or `shard_map`, trade this device's rows for a share of the features of all rows.

    A dot product is a sum over features, so after this only sums travel, and no device ever holds more than
    it began with.
    """
    count = lax.axis_size(axis_name)
    shares = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % count))).reshape(len(rows), count, -1)
    # Along any axis but the first, a GPU's compiler transposes all that `rows` is cut from, or gives up.
    return lax.all_to_all(shares.swapaxes(0, 1), axis_name, 0, 0).reshape(count * len(rows), -1)


def on_tpu(kernel: Callable[..., Array]) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Decorate a plain function of arrays on any mesh, so that a TPU runs `kernel` in its place."""
    return lambda plain: on_any_mesh(jax.jit(with_kernels(tpu=kernel)(plain)))


def all_pairs(
    product: Callable[[Array, Array], Array], a: Shaped[Array, "m k"], b: Shaped[Array, "n k"]
) -> Shaped[Array, "m n"]:
    """`product(a, b)`, which is a sum over columns, on all the devices that the arrays are on.

    Each device takes a share of the columns, and only the results are exchanged.
    """
    mesh = mesh_of(a, b)
    if mesh is None:
        return product(a, b)

    def on_each_device(a: Array, b: Array) -> Array:
        return lax.psum(product(a, b), mesh.axis_names)

    by_column = P(None, mesh.axis_names)
    padded = (jnp.pad(x, ((0, 0), (0, -x.shape[1] % mesh.size))) for x in (a, b))
    return jax.shard_map(on_each_device, mesh=mesh, in_specs=by_column, out_specs=P(), check_vma=False)(
        *padded
    )


def on_host(*arrays: AnyArray) -> bool:
    """Whether NumPy can read these arrays in place: none is traced, sharded or on an accelerator."""
    return not any(
        isinstance(x, jax.core.Tracer) or [device.platform for device in x.devices()] != ["cpu"]
        for x in arrays
        if isinstance(x, jax.Array)
    )
