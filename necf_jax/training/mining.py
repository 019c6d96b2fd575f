"""Choosing each anchor's hardest positive and negative."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int


def batch_hard(
    distances: Float[Array, "batch batch"], identities: Int[Array, " batch"]
) -> tuple[Int[Array, " batch"], Int[Array, " batch"], Bool[Array, " batch"]]:
    """Each row's farthest positive, its nearest negative, and whether it has both.

    Hermans, Beyer and Leibe, "In Defense of the Triplet Loss for Person Re-Identification", 2017.
    """
    same = identities[:, None] == identities[None, :]
    positive = same & ~jnp.eye(len(identities), dtype=bool)
    return (
        jnp.where(positive, distances, -jnp.inf).argmax(axis=1),
        jnp.where(same, jnp.inf, distances).argmin(axis=1),
        positive.any(axis=1) & ~same.all(axis=1),
    )
