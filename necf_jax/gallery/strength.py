"""How well a camera's further photos can be expected to match its fingerprint."""

import math
from dataclasses import dataclass
from typing import Literal

from necf_jax.gallery.store import Camera

# Typical roots of the PCE. A mild threshold is near 5, photos vary by a factor of two, and a copy for the web
# keeps about a third.
FAINT_BELOW, STRONG_FROM = 6.0, 20.0
WORTHWHILE_GAIN = 1.3


@dataclass(frozen=True)
class Strength:
    """A forecast from how well a camera's enrolled photos match each other. It holds for photos like them."""

    level: Literal["faint", "fair", "strong"]
    """Faint: most photos will be missed. Fair: most originals match. Strong: resized copies can too."""
    pce: float
    """What a typical further photo scores."""
    pce_if_doubled: float
    """The same, with twice as many photos enrolled."""

    @property
    def more_photos_help(self) -> bool:
        return self.level != "strong" or self.pce_if_doubled > WORTHWHILE_GAIN * self.pce


def gain(ncc: float, photos: int) -> float:
    """How much the root of the PCE grows from one photo to the mean of several, if any two have this NCC."""
    return math.sqrt(photos / (1 + (photos - 1) * ncc))


def likeness_from(ncc: float, z_score: float, others: int) -> tuple[float, float]:
    """`Camera.likeness`, from one photo's scores against the mean of `others`. It inverts `gain`."""
    ncc, z_score = max(ncc, 0), max(z_score, 0)
    linear = ncc**2 * (others - 1)
    pair = min((linear + math.sqrt(linear**2 + 4 * others * ncc**2)) / (2 * others), 1)
    return round(pair, 7), round((z_score / gain(pair, others)) ** 2, 2)


def typical_z_score(camera: Camera, photos: int | None = None) -> float:
    """The root of the PCE that a further photo would have against that many, or 0 if it is not known."""
    ncc, pce = camera.likeness or (0, 0)
    return math.sqrt(pce) * gain(ncc, photos or max(len(camera.photos), 1))


def is_faint(camera: Camera) -> bool:
    return camera.likeness is not None and typical_z_score(camera) < FAINT_BELOW


def strength_of(camera: Camera) -> Strength | None:
    """The forecast for a camera, or None until two of its photos have been compared."""
    if camera.likeness is None:
        return None
    now, doubled = typical_z_score(camera), typical_z_score(camera, 2 * len(camera.photos))
    return Strength(
        "faint" if is_faint(camera) else "fair" if now < STRONG_FROM else "strong",
        round(now**2, 1),
        round(doubled**2, 1),
    )
