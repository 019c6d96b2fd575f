"""The axes that signatures name are the ones that the functions take and give."""

import inspect

import jax
import numpy as np
import pytest
from beartype import beartype
from jaxtyping import TypeCheckError, jaxtyped

from necf_jax import losses
from necf_jax.ops import convolution, images, postprocessing, wavelet

CASES = [
    (images.space_to_depth, [(2, 6, 10, 3)]),
    (images.depth_to_space, [(2, 3, 5, 8)]),
    (convolution.conv3x3, [(2, 6, 10, 3), (3, 3, 3, 5)]),
    (postprocessing.zero_mean, [(2, 11, 14)]),
    (postprocessing.wiener, [(2, 11, 15)]),
    (postprocessing.notch, [(2, 11, 15)]),
    (wavelet.noise_share, [(2, 11, 14), ()]),
    (wavelet.wavelet_residual, [(2, 21, 18)]),
    (losses.focal_frequency_loss, [(2, 6, 10), (2, 6, 10)]),
]


@pytest.mark.parametrize(("function", "shapes"), CASES, ids=[function.__name__ for function, _ in CASES])
def test_declared_axes_hold(function, shapes):
    checked = jaxtyped(typechecker=beartype)(inspect.unwrap(function))
    first, *others = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    assert jax.eval_shape(checked, first, *others).dtype == np.float32
    with pytest.raises(TypeCheckError):
        jax.eval_shape(checked, jax.ShapeDtypeStruct((7,), np.float32), *others)
