"""Whether a photo can show a fingerprint at all."""

import numpy as np

from necf_jax.data.photo import Photo
from necf_jax.fingerprint.mle import SATURATED
from necf_jax.fingerprint.residual import grey

# Shares of the full range. Processed photos have a tone curve that lifts the shadows.
DARK = {"raw": 0.02, "processed": 0.1}
# A file that states no black level may still have one, commonly a sixteenth of the range.
UNSTATED_BLACK = 0.0625
LEAST_USABLE_SHARE = 0.25
LEAST_SIDE = {"raw": 128, "processed": 512}


def is_blank(photo: Photo) -> bool:
    """One value in each colour: no noise, so no fingerprint."""
    pixels = photo.pixels
    return np.array_equal(pixels[:, 2:], pixels[:, :-2]) and np.array_equal(pixels[2:], pixels[:-2])


def faults(photo: Photo) -> list[str]:
    """The reasons why failing to match this photo would prove little."""
    levels = grey(photo)
    pedestal = UNSTATED_BLACK if photo.kind == "raw" and not photo.black.any() else 0
    dark, saturated = np.mean(levels < DARK[photo.kind] + pedestal), np.mean(levels >= SATURATED)
    found = []
    if 1 - dark - saturated < LEAST_USABLE_SHARE:
        fault = "too dark" if dark > saturated else "too saturated"
        found.append(f"{fault}: {dark:.0%} of its pixels are nearly black and {saturated:.0%} are saturated")
    elif is_blank(photo):
        found.append("blank: it is one flat colour, with no noise")
    if levels.size < (side := LEAST_SIDE[photo.kind]) ** 2:
        height, width = levels.shape
        found.append(
            f"too small: {width}×{height} pixels are used, and {photo.kind} photos need {side}×{side}"
        )
    return found
