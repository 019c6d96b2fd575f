"""The classical noise residual (Lukáš et al., 2006): Wiener shrinkage of a four-level db4 transform."""

from jaxtyping import Array, Float

from necf_jax.kernels.dispatch import cpu_barrier
from necf_jax.ops.sharding import AnyArray, image_filter, namespace

LEVELS = 4
RADIUS = 4  # Of the largest window in which the signal's variance is estimated.
SIGMA = 5.0
LOW = (
    0.2303778133088965, 0.7148465705529157, 0.6308807679298589, -0.027983769416859854,
    -0.18703481171909309, 0.030841381835560764, 0.0328830116668852, -0.010597401785069032,
)  # fmt: skip
HIGH = tuple((-1) ** tap * value for tap, value in enumerate(reversed(LOW)))

# A window of the image gives the same residual if it starts on the coarsest grid and has this much context:
# the reach of a coarsest basis function, plus that of the variance estimate there.
ALIGNMENT = 2**LEVELS
HALO = (len(LOW) - 1 + RADIUS) * ALIGNMENT


def _analyse(x: Array) -> Array:
    """The low and high band down the rows, on a new first axis, with symmetric extension."""
    count = (x.shape[-2] + 7) // 2
    padding = [(0, 0)] * (x.ndim - 2) + [(6, 2 * count - x.shape[-2]), (0, 0)]
    x = cpu_barrier(namespace(x).pad(x, padding, mode="symmetric"))
    pairs = x.reshape(*x.shape[:-2], count + 3, 2, x.shape[-1])
    rows = [pairs[..., tap // 2 : tap // 2 + count, tap % 2, :] for tap in range(8)]
    bands = [sum(weight * row for weight, row in zip(taps, rows, strict=True)) for taps in (LOW, HIGH)]
    return cpu_barrier(namespace(x).stack(bands))


def _synthesise(low: Array, high: Array, length: int) -> Array:
    """The inverse of `_analyse`."""
    count = low.shape[-2] - 3
    phases = [
        sum(
            taps[6 + phase - 2 * shift] * band[..., shift : shift + count, :]
            for taps, band in ((LOW, low), (HIGH, high))
            for shift in range(4)
        )
        for phase in range(2)
    ]
    x = cpu_barrier(namespace(low).stack(phases, -2))
    return x.reshape(*low.shape[:-2], 2 * count, low.shape[-1])[..., :length, :]


def _transposed(x: Array) -> Array:
    return cpu_barrier(x.swapaxes(-1, -2).copy())


def shrinkage_residual(x: AnyArray, levels: int = LEVELS) -> AnyArray:
    """`wavelet_residual`, which NumPy computes for a NumPy array."""
    # Filters run down the rows only, where they vectorise, so the bands are transposed at each level.
    xp, (height, width) = namespace(x), x.shape[-2:]
    bands = _analyse(_transposed(_analyse(x)))
    bands = bands.reshape(4, *bands.shape[2:])
    details = cpu_barrier(bands[1:] * noise_share(xp.square(bands[1:]), SIGMA**2))
    coarse = shrinkage_residual(bands[0], levels - 1) if levels > 1 else xp.zeros_like(bands[0])
    low = _transposed(_synthesise(coarse, details[1], width))
    high = _transposed(_synthesise(details[0], details[2], width))
    return _synthesise(low, high, height)


@image_filter
def wavelet_residual(x: Float[Array, "*b h w"]) -> Float[Array, "*b h w"]:
    """The noise in grey images on a scale of 0 to 255: the W of the paper's Eq. 2, by its PRNU baseline.

    >>> noise = np.random.default_rng(0).normal(0, 2, (16, 16))
    >>> bool(ops.ncc(wavelet_residual(100 + noise), noise) > 0.99)
    True
    """
    return shrinkage_residual(x)


def noise_share(power: Float[AnyArray, "*b h w"], variance: Array | float) -> Float[AnyArray, "*b h w"]:
    """The Wiener gain σ² / (σ² + v) of Mihcak et al. (1999). v is the signal's variance around a coefficient.

    It is the least, over windows of 3, 5, 7 and 9, of the zero-padded mean of `power` less σ², or else 0.
    """
    padding = [(0, 0)] * (power.ndim - 2) + [(RADIUS, RADIUS)] * 2
    xp, (height, width) = namespace(power), power.shape[-2:]
    padded = cpu_barrier(xp.pad(power, padding))

    def rows(offset: int) -> Array:
        return padded[..., RADIUS + offset : RADIUS + offset + height, :]

    # Shifted slices vectorise on every back end, where a window reduction is a scalar loop on the CPU.
    tall, least = rows(0), None
    for radius in range(1, RADIUS + 1):
        tall = cpu_barrier(tall + rows(-radius) + rows(radius))
        window = sum(
            tall[..., start : start + width] for start in range(RADIUS - radius, RADIUS + radius + 1)
        )
        mean = window * (1 / (2 * radius + 1) ** 2)
        least = mean if least is None else xp.minimum(least, mean)
    assert least is not None
    # With a floor below 1e-18, the gradient for a blank image would be NaN.
    return variance / xp.maximum(xp.maximum(least, variance), 1e-18)
