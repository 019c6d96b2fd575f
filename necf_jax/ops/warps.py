"""The search for a small warp between two fingerprints, as a phone leaves when it resamples a photo.

Within a block a small warp is only a shift. So each pair of blocks is correlated once, and a warp's score is
the sum of the blocks' correlations at the shifts that it gives them. The warps form a lattice, on which one
step of any of the four parameters moves the pixels by `STEP`, as a root mean square.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from necf_jax.ops.checks import require_grey, require_paired
from necf_jax.ops.fourier import copies, matmul
from necf_jax.ops.sharding import AnyArray, floating, namespace, on_any_mesh, over_batch

BLOCK, STEP = 128, 0.3  # Pixels.
MOST_SCALE, MOST_ROTATION, MOST_SHIFT = 0.007, 0.002, 13
# The scan takes every second step, and only the frequencies that so coarse a lattice can follow.
SCAN_STRIDE, SCAN_FREQUENCIES, REFINING_REACH = 2, 48, 2
MOST_SCANNED = 100  # Blocks. Of more, the scan gives each two neighbours one shift, in half of the time.

UNWARPED_SHARE = 0.9  # Of the false-accept rate. A warp of k steps gets a part of the rest, as |k|⁻⁵.
LATTICE_SUM = 24.54  # Of |k|⁻⁵ over all k in Z⁴ but 0. It is 7·ζ(5/2)·ζ(3/2), by Jacobi's four squares.

BlockSpectra = Complex[Array, "rows columns block half"]


class Warp(NamedTuple):
    """How a sensor's pattern was moved in a photo: enlarged and rotated about the centre, then shifted."""

    scale: Any = 0.0
    """How much larger it is. 0.003 is 0.3 %."""
    rotation: Any = 0.0
    """Radians clockwise."""
    down: Any = 0.0
    """Pixels, as is `across`."""
    across: Any = 0.0


class WarpMatch(NamedTuple):
    """The result of `best_warp`."""

    warp: Warp
    z_score: Any
    """At any one warp, it is standard normal for unrelated fingerprints."""
    trials: Any
    """Bonferroni factor: divide the false-accept rate by this. The inverses of all warps' add up to 1."""


@jax.jit
@on_any_mesh
def best_warp(photo: Float[AnyArray, "*#b h w"], camera: Float[AnyArray, "*#b h w"]) -> WarpMatch:
    """The most significant small warp of `camera`'s fingerprint in `photo`'s. It may be none at all.

    It covers ±0.7 % of scale, ±0.002 radians and ±13 pixels. Shrink fingerprints to about 2048 pixels first:
    that loses little on phones that warp, and widens the shifts. Batch axes broadcast.

    >>> camera = jax.random.normal(jax.random.key(0), (256, 256))
    >>> found = best_warp(jnp.roll(camera, 3, 1), camera)
    >>> print(f"{found.warp.down:.1f} down, {found.warp.across:.1f} across", found.z_score > 100)
    0.0 down, 3.0 across True
    """
    require_grey("best_warp", photo=photo, camera=camera)
    require_paired("best_warp", photo=photo, camera=camera)
    pair = jnp.broadcast_arrays(floating(photo), floating(camera))
    *batch, height, width = pair[0].shape

    def search(pair: list[Array]) -> Array:
        a, b = map(block_spectra, pair)
        steps, z_score = refined(a, b, scanned(a, b)[0])
        return jnp.stack([*warp_of(steps, a.shape), z_score, trials_of(steps)])

    found = over_batch(jax.vmap(search), [x.reshape(-1, height, width) for x in pair])
    *warp, z_score, trials = (found[:, column].reshape(batch) for column in range(6))
    return WarpMatch(Warp(*warp), z_score, trials)


def in_whole_blocks(x: Float[AnyArray, "h w"]) -> AnyArray:
    """With zeros round it."""
    spare = [-length % BLOCK for length in x.shape]
    return namespace(x).pad(x, [(n // 2, n - n // 2) for n in spare]) if any(spare) else x


@jax.named_scope("block_spectra")
def block_spectra(x: Float[Array, "h w"]) -> BlockSpectra:
    """Of `x` at variance 1, without the blocks' means."""
    x = in_whole_blocks(x * lax.rsqrt(jnp.square(x).mean(1).mean() + 1e-30))
    blocks = x.reshape(len(x) // BLOCK, BLOCK, -1, BLOCK).swapaxes(1, 2)
    return jnp.fft.rfft2(blocks, norm="ortho").at[..., 0, 0].set(0)


@jax.named_scope("warp_scan")
def scanned(photo: BlockSpectra, camera: BlockSpectra) -> tuple[Int[Array, "4"], Array]:
    """The steps of the best warp in the whole range, and its z-score, which is a little low."""
    most = np.divide((MOST_SCALE, MOST_ROTATION, MOST_SHIFT), warp_of(np.ones(4), photo.shape)[:3])
    kept = np.r_[: SCAN_FREQUENCIES + 1, -SCAN_FREQUENCIES:0]
    cross = (photo * camera.conj())[..., : SCAN_FREQUENCIES + 1]
    cross = jnp.concatenate([cross[:, :, : SCAN_FREQUENCIES + 1], cross[:, :, -SCAN_FREQUENCIES:]], 2)
    return _best(cross, kept, np.zeros(4, int), SCAN_STRIDE, np.rint(most / SCAN_STRIDE).astype(int))


@jax.named_scope("warp_refinement")
def refined(photo: BlockSpectra, camera: BlockSpectra, steps: Int[Array, "4"]) -> tuple[Array, Array]:
    """The steps of the best warp next to these, and its z-score."""
    cross = moved_back(photo, steps) * camera.conj()
    return _best(cross, np.fft.fftfreq(BLOCK, 1 / BLOCK), steps, 1, np.full(3, REFINING_REACH))


def moved_back(photo: BlockSpectra, steps: Int[Array, "4"]) -> BlockSpectra:
    """Undo a warp by shifting each block round within itself."""
    down, across = (2j * np.pi * STEP * x[..., None] for x in _shifts(steps, photo.shape))
    rows, columns = jnp.exp(down * np.fft.fftfreq(BLOCK)), jnp.exp(across * np.fft.rfftfreq(BLOCK))
    return photo * rows[..., None] * columns[..., None, :]


def z_score_of(photo: BlockSpectra, camera: BlockSpectra) -> Array:
    """Without a warp."""
    cross = photo * camera.conj()
    return (cross.real * copies(BLOCK)).sum((2, 3)).sum() / _deviation(cross)


def warp_of(steps: AnyArray, shape: tuple[int, ...]) -> Warp:
    """In the pixels of the fingerprints whose `block_spectra` have this shape."""
    return Warp(*(steps * np.array([1 / _radius(shape)] * 2 + [1, 1]) * STEP))


def trials_of(steps: AnyArray) -> AnyArray:
    """`WarpMatch.trials`, for steps along the last axis."""
    xp, squared = namespace(steps), (1.0 * steps**2).sum(-1)
    return xp.where(squared, LATTICE_SUM * squared**2.5 / (1 - UNWARPED_SHARE), 1 / UNWARPED_SHARE)


def log_odds(z_score: AnyArray, trials: AnyArray) -> AnyArray:
    """What ranks hypotheses: the log of the likelihood ratio, times the prior 1 / `trials`."""
    return namespace(z_score).maximum(z_score, 0) ** 2 / 2 - namespace(trials).log(trials)


def _radius(shape: tuple[int, ...]) -> float:
    """The root mean square of the pixels' distances from the centre."""
    return BLOCK * math.hypot(*shape[:2]) / math.sqrt(12)


def _shifts(steps: AnyArray, shape: tuple[int, ...]) -> tuple[AnyArray, AnyArray]:
    """Each block's, down and across, in steps."""
    y, x = (np.indices(shape[:2]) - np.reshape(shape[:2], (2, 1, 1)) / 2 + 0.5) * BLOCK / _radius(shape)
    scale, rotation, down, across = (steps[..., index, None, None] for index in range(4))
    return scale * y + rotation * x + down, scale * x - rotation * y + across


def _deviation(cross: BlockSpectra) -> Array:
    power = (jnp.square(cross.real) + jnp.square(cross.imag)) * copies(BLOCK)[: cross.shape[-1]]
    return jnp.sqrt(power.sum((2, 3)).sum() + 1e-30)


def _best(
    cross: BlockSpectra, rows: np.ndarray, centre: AnyArray, stride: int, reach: np.ndarray
) -> tuple[Array, Array]:
    """Of the warps round `centre`, within `reach` strides of scale, rotation and shift.

    `rows` has the frequency of each row of `cross`.
    """
    reach = reach[[0, 1, 2, 2]]
    lattice = np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach
    unshifted = lattice[:, :, reach[2], reach[3]].reshape(-1, 4)
    starts = np.stack(_shifts(unshifted, cross.shape), -1).transpose(1, 2, 0, 3)
    if stride > 1 and math.prod(cross.shape[:2]) > MOST_SCANNED:
        starts, cross = _pair_sums(starts, "edge") / 2, _pair_sums(cross, "constant")
    starts = np.rint(starts).astype(int).reshape(-1, len(unshifted), 2)
    margin, size = np.abs(starts).max(), lattice.shape[2:4]
    lags = np.arange(-margin - reach[2], margin + reach[2] + 1) * stride * STEP
    correlations = _correlations(cross.reshape(-1, *cross.shape[2:]), rows, lags)

    def add_block(sums: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return sums + jax.vmap(partial(lax.dynamic_slice, slice_sizes=size), (None, 0))(*block), None

    blocks = correlations, starts + margin
    sums, _ = lax.scan(add_block, jnp.zeros((len(unshifted), *size), correlations.dtype), blocks, unroll=4)
    z_scores = sums.ravel() / _deviation(cross)
    steps = centre + stride * lattice.reshape(-1, 4)
    best = log_odds(z_scores, trials_of(steps)).argmax()
    return centre + stride * (jnp.stack(jnp.unravel_index(best, lattice.shape[:4])) - reach), z_scores[best]


def _pair_sums(x: AnyArray, padding: str) -> AnyArray:
    """Of neighbours along the second of four axes."""
    x = namespace(x).pad(x, ((0, 0), (0, x.shape[1] % 2), (0, 0), (0, 0)), padding)
    return x[:, ::2] + x[:, 1::2]


def _correlations(cross: Complex[Array, "n r c"], rows: np.ndarray, lags: np.ndarray) -> Array:
    """The inverse transform at a few shifts, which lie between pixels. Real products are the quickest."""
    columns = np.arange(cross.shape[-1])
    across = copies(BLOCK)[columns, None] * np.exp(2j * np.pi / BLOCK * np.outer(columns, lags))
    down = np.exp(2j * np.pi / BLOCK * np.outer(lags, rows))
    both = np.block([[across.real, across.imag], [-across.imag, across.real]]).astype(np.float32)
    half = matmul(jnp.concatenate([cross.real, cross.imag], -1), both).reshape(len(cross), -1, len(lags))
    return matmul(np.stack([down.real, -down.imag], -1).reshape(len(lags), -1).astype(np.float32), half)
