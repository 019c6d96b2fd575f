import re

import numpy as np
import pytest

from necf_jax.gallery.cache import spectrum_program
from necf_jax.gallery.search_crops import best_shifts
from necf_jax.gallery.search_whole import aligned_projections, flipped_z_scores

IMAGE, SPECTRUM, WEIGHTS = np.ones((8, 8), "f4"), np.ones((8, 5), "c8"), np.ones((1, 8), "f4")


@pytest.mark.parametrize(
    ("program", "arguments", "stages"),
    [
        (aligned_projections, ([IMAGE], IMAGE), {"aligned_search"}),
        (flipped_z_scores, (IMAGE, IMAGE), {"resized_search"}),
        (spectrum_program, (IMAGE,), {"spectrum"}),
        (best_shifts, (SPECTRUM, SPECTRUM[None], WEIGHTS, WEIGHTS), {"cross_correlation", "best_shift"}),
    ],
)
def test_a_profile_names_each_stage(program, arguments, stages):
    assert stages <= set(re.findall(r"/(\w+)(?=/)", program.lower(*arguments).as_text(debug_info=True)))
