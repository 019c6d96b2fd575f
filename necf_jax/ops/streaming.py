"""The NCC matrix of fingerprints on the host, summed over column panels that are each seen once."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float32

from necf_jax.errors import InputError
from necf_jax.kernels import products
from necf_jax.runtime import threads
from necf_jax.runtime.devices import data_mesh
from necf_jax.runtime.threads import core_count

PANEL_COLUMNS = 65536
# A row whose spread is below this share of its level holds rounding error alone.
BLANK_ENERGY = 1e-12


class _Moments:
    """The mean and energy of each row in each panel, from which the whole row's are put together."""

    def __init__(self, centre: bool) -> None:
        self.centre = centre
        self.widths: list[int] = []
        self.means: list[np.ndarray] = []
        self.leftovers: list[np.ndarray] = []  # The part of each mean that stayed in the products.
        self.energy: np.ndarray | float = 0.0

    def take(self, panel: np.ndarray) -> np.ndarray:
        """Note a panel, and return it ready to multiply.

        Small means are corrected for at the end, which spares a copy. Large ones would cancel in float32,
        and are subtracted now.
        """
        mean, energy = _mean_and_energy(panel)
        if not self.centre:
            mean = np.zeros_like(mean)
        leftover = mean
        if (panel.shape[1] * mean**2 > energy / 4).any():
            shift = mean.astype(np.float32)
            panel = panel - shift[:, None]
            leftover, energy = _mean_and_energy(panel)
            mean = shift + leftover
        self.widths.append(panel.shape[1])
        self.means.append(mean)
        self.leftovers.append(leftover)
        self.energy = self.energy + energy
        return panel

    def finish(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`u`, `v` and `scale`: centring adds u uᵀ - v vᵀ to the products, and 1 / scale is the norm."""
        widths, means = np.array(self.widths), np.stack(self.means, 1)
        mean = means @ widths / widths.sum()
        u = (means - mean[:, None]) * np.sqrt(widths)
        v = np.stack(self.leftovers, 1) * np.sqrt(widths)
        energy = self.energy + (u**2 - v**2).sum(1)
        usable = energy > BLANK_ENERGY * widths.sum() * mean**2
        return u, v, np.divide(1, np.sqrt(np.abs(energy)), out=np.zeros_like(energy), where=usable)


def _mean_and_energy(panel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sums, ones = np.empty((2, len(panel))), np.ones(panel.shape[1], np.float32)

    def measure(rows: slice) -> None:
        with np.errstate(all="ignore"):
            sums[:, rows] = np.vecdot(panel[rows], ones), np.vecdot(panel[rows], panel[rows])

    with products.blas_threads().limit(limits=1), ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(measure, threads.spans(len(panel), max(1, (1 << 20) // panel.shape[1]))))
    if not np.isfinite(sums).all():
        raise NotFiniteError(int(np.isfinite(sums).all(0).argmin()))
    return sums[0] / panel.shape[1], sums[1]


class NotFiniteError(InputError):
    """A row holds NaN, infinity, or values whose squares overflow."""

    def __init__(self, row: int) -> None:
        super().__init__(f"row {row} is not finite. Leave out fingerprints that hold NaN or infinity.")
        self.row = row


class Correlator:
    """Correlates the rows of panels `[rows, k]`, given one after another by `add`.

    With `references`, that many leading rows are correlated with the remaining ones. Otherwise all rows
    are correlated with each other, at the cost of one triangle. The products run on `mesh`; by default on
    all accelerators, or by BLAS where there are none, as XLA has no routine for half a product.
    """

    def __init__(
        self, rows: int, references: int | None = None, *, centre: bool = True, mesh: Mesh | None = None
    ) -> None:
        self.square = references is None
        self.left, self.right = slice(references), slice(references, None)
        self.total = np.zeros((rows, rows) if references is None else (references, rows - references), "f4")
        self.moments = _Moments(centre)
        self.mesh = data_mesh() if mesh is None and jax.default_backend() != "cpu" else mesh

    def add(self, panel: Float32[np.ndarray, "rows k"]) -> None:
        for columns in threads.spans(panel.shape[1], PANEL_COLUMNS):
            part = self.moments.take(panel[:, columns])
            a, b = part[self.left], None if self.square else part[self.right]
            if self.mesh is None:
                products.add_blas_products(self.total, a, b)
            else:
                products.add_device_tiles(self.total, a, b, products.dot_products, self.mesh)

    def blank(self) -> Bool[np.ndarray, " rows"]:
        """The rows that do not vary. They correlate 0 with everything, themselves included."""
        return self.moments.finish()[2] == 0

    def finish(self, *, normalise: bool = True) -> Float32[np.ndarray, "m n"]:
        """The matrix, made in the place of the sums. Without `normalise` it holds the plain products."""
        if normalise:
            self._normalise()
        if self.square:
            products.mirror(self.total)
        return self.total

    def _normalise(self) -> None:
        u, v, scale = self.moments.finish()
        left = (np.hstack([u, v]) * scale[:, None]).astype(np.float32)[self.left]
        right = (np.hstack([u, -v]) * scale[:, None]).astype(np.float32)[self.right]
        row_scale, column_scale = scale[self.left].astype(np.float32), scale[self.right].astype(np.float32)
        with products.blas_threads().limit(limits=1):
            for rows in threads.spans(len(self.total), 64):
                columns = slice(rows.start if self.square else 0, None)
                band = self.total[rows, columns]
                band *= row_scale[rows, None]
                band *= column_scale[columns]
                band += left[rows] @ right[columns].T
                np.clip(band, -1, 1, out=band)
        if self.square:
            np.fill_diagonal(self.total, scale > 0)
