"""The speed table's two matrix rows: 1,665 fingerprints of 256×256, in memory."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np

from benchmarks.speed.peers import normalised
from benchmarks.speed.timing import Row
from necf_jax.kernels.products import mirror
from necf_jax.ops.bits import pack_signs
from necf_jax.ops.correlation import bit_correlation, ncc_matrix
from necf_jax.runtime.threads import core_count, spans

COUNT, LENGTH, CAMERAS = 1665, 256 * 256, 15
FAISS_TILE = 128  # The fastest of 32, 64 and 128 rows.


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

    from benchmarks.speed.peers import pytorch

    x = _fingerprints()
    tensor = torch.from_numpy(x)

    return Row(
        work=f"NCC matrix, {COUNT:,} × {LENGTH:,}",
        ours=lambda: ncc_matrix(x),
        peers={
            "torch.mm": lambda: pytorch.ncc_matrix(tensor).numpy(),
            "NumPy syrk": lambda: normalised(x @ x.T, x @ np.ones(LENGTH, np.float32), LENGTH),
        },
        check=_same_matrix,
        flops=2 * COUNT**2 * LENGTH,
    )


def bits_row() -> Row:
    """The peers' Hamming kernels use one core. They get all cores, and one triangle to compute, as we do."""
    import faiss
    import numkong

    packed, pool = pack_signs(_fingerprints()), ThreadPoolExecutor(core_count())

    def correlations(distances: np.ndarray) -> np.ndarray:
        mirror(distances)
        matrix = np.multiply(distances, -2 / LENGTH, dtype=np.float32)
        matrix += 1
        return matrix

    def by_faiss() -> np.ndarray:
        distances = np.zeros((COUNT, COUNT), np.int32)

        def fill(tile: tuple[slice, ...]) -> None:
            a, b = (packed[rows] for rows in tile)
            found = np.empty((len(a), len(b)), np.int32)
            faiss.hammings(*map(faiss.swig_ptr, (a, b)), *found.shape, LENGTH // 8, faiss.swig_ptr(found))
            distances[tile] = found

        list(pool.map(fill, combinations_with_replacement(spans(COUNT, FAISS_TILE), 2)))
        return correlations(distances)

    def by_numkong() -> np.ndarray:
        out = numkong.zeros((COUNT, COUNT), dtype="uint32")

        def fill(rows: tuple[int, int]) -> None:
            numkong.hammings_symmetric(packed, dtype="uint1", out=out, start_row=rows[0], end_row=rows[1])

        # Bands of equal area in the triangle.
        ends = np.rint(COUNT * (1 - np.linspace(1, 0, core_count() + 1) ** 0.5)).astype(int).tolist()
        list(pool.map(fill, pairwise(ends)))
        return correlations(np.asarray(out).view(np.int32))

    return Row(
        work=f"1-bit matrix, {COUNT:,} × {LENGTH:,}",
        ours=lambda: bit_correlation(packed),
        peers={"`faiss.hammings`": by_faiss, "NumKong": by_numkong},
        check=np.testing.assert_array_equal,
    )
