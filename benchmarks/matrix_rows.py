"""The speed table's two matrix rows: 1,665 fingerprints of 256×256, in memory.

python -m benchmarks.matrix_rows     # these two rows alone
"""

from typing import Any

import numpy as np

from benchmarks.timing import Row, measure
from necf_jax.ops.bits import bit_correlation, pack_signs
from necf_jax.ops.correlation import ncc_matrix

COUNT, LENGTH, CAMERAS = 1665, 256 * 256, 15


def _fingerprints() -> np.ndarray:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((COUNT, LENGTH), np.float32)
    for camera in range(CAMERAS):
        x[camera::CAMERAS] += 0.3 * rng.standard_normal(LENGTH, np.float32)
    return x


def _same_matrix(ours: Any, theirs: Any) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5)


def ncc_row() -> Row:
    """The peers get the cheapest way too: one product, corrected for means and norms afterwards."""
    import torch

    x = _fingerprints()
    tensor = torch.from_numpy(x)

    def normalised(products: Any, sums: Any) -> Any:
        products -= sums[:, None] * (sums / LENGTH)
        scale = products.diagonal() ** -0.5
        products *= scale
        products *= scale[:, None]
        return products

    return Row(
        work=f"NCC matrix, {COUNT:,} × {LENGTH:,}",
        ours=lambda: ncc_matrix(x),
        peers={
            "torch.mm": lambda: normalised(torch.mm(tensor, tensor.T), tensor.sum(1)).numpy(),
            "NumPy syrk": lambda: normalised(x @ x.T, x @ np.ones(LENGTH, np.float32)),
        },
        targets={"torch.mm": 1.7, "NumPy syrk": 1.0},
        check=_same_matrix,
        flops=2 * COUNT**2 * LENGTH,
    )


def bits_row() -> Row:
    """faiss is timed on its search for all neighbours alone; putting them in order is left to the check."""
    import faiss

    packed = pack_signs(_fingerprints())
    index = faiss.IndexBinaryFlat(LENGTH)
    index.add(packed)

    def check(ours: np.ndarray, theirs: tuple[np.ndarray, np.ndarray]) -> None:
        distances, neighbours = theirs
        np.testing.assert_array_equal(np.take_along_axis(ours, neighbours, 1), 1 - 2 * distances / LENGTH)

    return Row(
        work=f"1-bit matrix, {COUNT:,} × {LENGTH:,}",
        ours=lambda: bit_correlation(packed),
        peers={"faiss IndexBinaryFlat": lambda: index.search(packed, COUNT)},
        targets={"faiss IndexBinaryFlat": 1.5},
        check=check,
    )


def main() -> None:
    for row in (ncc_row(), bits_row()):
        (timing,) = measure([row], rounds=7)
        print(f"{row.work}: {timing.ours:.3f} s, compiling {timing.compile:.2f} s")
        for peer, seconds in timing.peers.items():
            print(f"  {peer}: {seconds:.3f} s, {seconds / timing.ours:.2f}× (target {row.targets[peer]}×)")


if __name__ == "__main__":
    main()
