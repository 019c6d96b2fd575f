"""The method's mathematics, as pure functions of arrays.

Each works under `jit`, `vmap` and `pmap` and on sharded arrays, and has a gradient unless it gives bits. The
filters, `pce`, `best_warp` and the convolutions always give JAX arrays. The others give NumPy arrays for
NumPy arrays.
"""

from necf_jax.ops.bits import pack_signs, unpack_signs
from necf_jax.ops.blocks import BlockFilter, cell_luminance
from necf_jax.ops.convolution import conv3x3, conv_stack
from necf_jax.ops.correlation import bit_correlation, ncc, ncc_matrix, pce
from necf_jax.ops.images import depth_to_space, space_to_depth, to_grey
from necf_jax.ops.likelihood import Evidence, evidence, mle
from necf_jax.ops.postprocessing import notch, postprocess, wiener, zero_mean
from necf_jax.ops.warps import Warp, WarpMatch, best_warp
from necf_jax.ops.wavelet import wavelet_residual

__all__ = [
    "BlockFilter", "Evidence", "Warp", "WarpMatch", "best_warp", "bit_correlation", "cell_luminance",
    "conv3x3", "conv_stack", "depth_to_space", "evidence", "mle", "ncc", "ncc_matrix", "notch", "pack_signs",
    "pce", "postprocess", "space_to_depth", "to_grey", "unpack_signs", "wavelet_residual", "wiener",
    "zero_mean",
]  # fmt: skip
