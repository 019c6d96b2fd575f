"""The PCE that a match must exceed, the shared patterns that raise it, and a camera's strength."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.store import Camera, Likeness
from necf_jax.matching.decision import (
    CLEAN,
    MOST_LIKENESS,
    STRICT,
    family_correlation,
    impostor_deviation,
    is_clean_family,
    least_z_score,
    repeat_correlation,
    shares_repetition,
)
from necf_jax.matching.geometry import AS_STORED, Orientation, Placement, fitting_turns, in_row_order
from necf_jax.matching.peak import LEAST_PCE_TO_CHECK, Peak, measure_peak
from necf_jax.matching.query import border_of
from necf_jax.matching.repeats import discounted, shares_repeats
from necf_jax.ops import ncc
from necf_jax.ops.sharding import AnyArray

BEYOND_CHANCE = 4.5  # A z-score.
DIGEST_PREFIX = 12  # Characters that tell a camera's photos apart.
MOST_UNITS = 6  # Other cameras of its model that a camera is compared with.

Basis = Literal[
    "family", "other units", "calibration", "none", "shared pattern", "portrait mode", "repeating pattern"
]

# Typical z-scores. A mild threshold is near 5, photos vary by a factor of two, and a copy for the web
# keeps about a third.
FAINT_BELOW, STRONG_FROM = 6.0, 20.0
WORTHWHILE_GAIN = 1.3


@dataclass(frozen=True)
class Comparison:
    """A photo against one camera, in one placement."""

    camera: Camera
    placement: Placement
    ncc: float
    peak: Peak
    pixels: int
    scale: float = 1.0
    """The photo's size over that of the part of the sensor that it shows."""
    repeats: bool = False
    """The camera's fingerprint repeats itself, and the photo shares what is repeated. It was not removed."""


class FingerprintPair(NamedTuple):
    """The two arrays whose correlation is the score."""

    photo: np.ndarray
    camera: np.ndarray
    lined_up: Callable[[AnyArray], np.ndarray] = np.asarray
    """What made `camera` of the enrolled fingerprint."""


def sensor_peak(
    pair: FingerprintPair,
    cache: FingerprintCache,
    camera: Camera,
    measure: Callable[[np.ndarray, np.ndarray], Peak],
    least: float = LEAST_PCE_TO_CHECK,
) -> tuple[Peak, bool]:
    """The pair's peak, without a repeating pattern that both have, and `Comparison.repeats`."""
    photo, peak = pair.photo, measure(pair.photo, pair.camera)
    if not camera.repetition or peak.pce < least or not shares_repeats(photo, pair.camera):
        return peak, False
    if (found := cache.unrepeated(camera)) is None:
        return peak, peak.imitation is None or shares_repetition(photo, pair.camera, peak)
    rest = pair.lined_up(found)
    left = measure(photo, rest)
    return discounted(peak, left), left.sensor_pce >= least and shares_repetition(photo, rest, left)


@dataclass(frozen=True)
class DecisionRule:
    """The threshold of a match. For unrelated sensors the z-score is normal, with variance 1 + pixels · τ².

    τ, which `shared` gives for each comparison, is the correlation that a common pattern gives cameras of one
    model. Unlike noise it does not average out in a larger photo. The rate is divided among the cameras and
    their placements (Bonferroni), so it holds however they depend on each other.
    """

    false_accept_rate: float
    cameras: int
    shared: Callable[[Comparison], float]
    likely: frozenset[Camera] = frozenset()
    """Those of the model that the photo's EXIF names. They alone divide half of the rate."""

    def log_false_accept(self, comparison: Comparison) -> float:
        """The log of the lowest false-accept rate at which this would be a match. It may be above 0."""
        tail = log_ndtr(-comparison.peak.z_score / self.deviation(comparison))
        return float(tail) + math.log(self._trials(comparison.camera, comparison.placement))

    def accepts(self, comparison: Comparison) -> bool:
        return comparison.peak.z_score > math.sqrt(self.threshold(comparison))

    def threshold(self, comparison: Comparison) -> float:
        """The PCE that this comparison must exceed."""
        return self.least_threshold(comparison.camera, comparison.placement) * self.deviation(comparison) ** 2

    def least_threshold(self, camera: Camera, placement: Placement) -> float:
        """The same, if cameras shared nothing."""
        return least_z_score(self.false_accept_rate / self._trials(camera, placement)) ** 2

    def deviation(self, comparison: Comparison) -> float:
        return float(impostor_deviation(comparison.pixels, self.shared(comparison)))

    def _trials(self, camera: Camera, placement: Placement) -> float:
        if not self.likely:
            return self.cameras * placement.trials
        return 2 * placement.trials / (1 / self.cameras + (camera in self.likely) / len(self.likely))


class SharedCorrelation(NamedTuple):
    """A camera's τ, and the evidence that set it."""

    shared: float
    basis: Basis


class SharedPatterns:
    """Estimates how much of each camera's fingerprint others may share. It scores two cameras once."""

    def __init__(self, cache: FingerprintCache) -> None:
        self._cache = cache
        self._pair_scores: dict[frozenset[Camera], tuple[float, int]] = {}

    def correlation_for(
        self,
        camera: Camera,
        cameras: Sequence[Camera],
        calibration: Mapping[str, Any] | None,
        *,
        portrait_mode: bool = False,
        photos: int = 1,
        repeats: bool = True,
    ) -> SharedCorrelation:
        """Evidence of a shared pattern outweighs any against it. The last three arguments are the query's."""
        gain = _gain_since(calibration, camera) if calibration else 1
        found = [one._replace(shared=gain * one.shared) for one in _from_calibration(camera, calibration)]
        found += self._from_units(camera, cameras)
        if is_clean_family(camera.model, camera.sensor, camera.kind):
            found.append(SharedCorrelation(float(family_correlation(len(camera.photos) * photos)), "family"))
        strict = max(STRICT, gain * calibration["shared_correlation"] if calibration else 0)
        clean = [one for one in found if one.basis not in ("shared pattern", "none")]
        suspect = [one for one in found if one.basis == "shared pattern"]
        if camera.portraits or portrait_mode:
            suspect.append(SharedCorrelation(strict, "portrait mode"))
        if camera.repetition and repeats:
            in_a_photo = repeat_correlation(camera.repetition, len(camera.photos), photos)
            suspect.append(SharedCorrelation(max(strict, in_a_photo), "repeating pattern"))
        return max(suspect) if suspect else min(clean, default=SharedCorrelation(strict, "none"))

    def _from_units(self, camera: Camera, cameras: Sequence[Camera]) -> list[SharedCorrelation]:
        """Fingerprints from several photos show a shared pattern better than any one photo would."""
        units = [
            other
            for other in cameras
            if same_model(camera.model, other.model)
            and (sorted(other.sensor), other.kind) == (sorted(camera.sensor), camera.kind)
            and other.name != camera.name
        ]
        units = sorted(units, key=lambda other: -typical_z_score(other))[:MOST_UNITS]
        scores = {other: score for other in units if (score := self._score(camera, other))}
        if not scores:
            return []
        pixels = min(size for _, size in scores.values())
        found = correlation_bound([z_score for z_score, _ in scores.values()], pixels)
        if found.basis == "shared pattern":
            return [found._replace(shared=max(found.shared, STRICT))]
        # A unit whose photos do not even match each other would not show a shared pattern either.
        informative = [scores[other][0] for other in scores if typical_z_score(other) > BEYOND_CHANCE]
        return [correlation_bound(informative, pixels)] if informative else []

    def _score(self, camera: Camera, other: Camera) -> tuple[float, int] | None:
        """Score two cameras at their best quarter turn, since either may be enrolled from turned photos."""
        key = frozenset((camera, other))
        if key not in self._pair_scores:
            units = sorted(key, key=lambda one: (one.repetition or 0, one.name))
            pair = [self._cache.fingerprint(one) for one in units]
            if pair[0] is None or pair[1] is None:
                return None
            a, b = map(np.asarray, pair)
            turns = [Orientation(n) for n in fitting_turns(a.shape, b.shape)]
            if not turns:
                return None
            scores = {one: float(ncc(one.apply(a), b)) * math.sqrt(a.size) for one in turns}
            best = max(turns, key=lambda one: scores[one] + 2 * (one == AS_STORED))
            a = in_row_order(best.apply(a))
            measure = partial(measure_peak, border=border_of(a.shape), frame=math.prod(camera.sensor))
            peak, _ = sensor_peak(FingerprintPair(a, b), self._cache, units[1], measure)
            self._pair_scores[key] = peak.shared_z_score, a.size
        return self._pair_scores[key]


def _from_calibration(camera: Camera, calibration: Mapping[str, Any] | None) -> list[SharedCorrelation]:
    """A camera of unknown model takes the figure for the whole gallery, as all do from a version 1 record."""
    if calibration is None:
        return []
    own = calibration.get("cameras", {}).get(camera.name)
    if own and own["model"] == camera.model:
        return [SharedCorrelation(own["shared"], own["basis"])]
    if camera.model and "cameras" in calibration:
        return []
    return [SharedCorrelation(calibration["shared_correlation"], "calibration")]


def calibrated_photos(cameras: Sequence[Camera]) -> dict[str, list[str]]:
    """What a calibration records of the cameras as it found them."""
    return {camera.name: [digest[:DIGEST_PREFIX] for digest in camera.photos] for camera in cameras}


def _gain_since(calibration: Mapping[str, Any], camera: Camera) -> float:
    """How much more clearly a shared pattern may show in the camera than in what was calibrated.

    A camera that came later is compared with the calibrated one with the fewest photos.
    """
    if not (photos := calibration.get("photos")):
        return 1
    if camera.name in photos:
        then = len({digest[:DIGEST_PREFIX] for digest in camera.photos}.intersection(photos[camera.name]))
    else:
        then = min(map(len, photos.values()))
    ncc = camera.likeness[0] if camera.likeness else 0
    return max(_averaging_gain(ncc, len(camera.photos)) / _averaging_gain(ncc, max(then, 1)), 1)


def correlation_bound(z_scores: Sequence[float], pixels: float) -> SharedCorrelation:
    """An upper bound on τ from impostors' z-scores. Its basis says whether they show a shared pattern.

    Their mean may be two standard errors higher than it seems, and the highest may be one of a few that share
    a pattern. Half of either, as a deviation, raises a threshold by more than the pattern raises a score.
    """
    count, highest = len(z_scores), max(z_scores)
    mean = max(sum(z_scores) / count, 0)
    excess = max(mean + 2 / math.sqrt(count), highest - math.sqrt(2 * math.log(count)))
    shared = max(excess / 2 / math.sqrt(pixels), CLEAN)
    if max(highest, mean * math.sqrt(count)) > BEYOND_CHANCE:
        return SharedCorrelation(shared, "shared pattern")
    return SharedCorrelation(shared, "other units") if shared < STRICT else SharedCorrelation(STRICT, "none")


def same_model(one: str, other: str) -> bool:
    return bool(one) and one.casefold() == other.casefold()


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


def exceeds_any_sensor(comparison: Comparison, photos: int) -> bool:
    """Whether the mean of that many photos agrees with the camera better than a sensor's could."""
    most = MOST_LIKENESS[comparison.camera.kind]
    gains = (_averaging_gain(most, count) for count in (photos, len(comparison.camera.photos) or 1))
    return comparison.ncc > most * math.prod(gains)


def is_faint(camera: Camera) -> bool:
    return camera.likeness is not None and typical_z_score(camera) < FAINT_BELOW


def typical_z_score(camera: Camera, photos: int | None = None) -> float:
    """The z-score expected of a further photo against that many enrolled ones, or 0 if it is not known."""
    ncc, pce = camera.likeness or (0, 0)
    return math.sqrt(pce) * _averaging_gain(ncc, photos or max(len(camera.photos), 1))


def likeness_from(ncc: float, z_score: float, others: int) -> Likeness:
    """`Camera.likeness`, from one photo's scores against the mean of `others`, by inverting the gain."""
    ncc, z_score = max(ncc, 0), max(z_score, 0)
    linear = ncc**2 * (others - 1)
    pair = min((linear + math.sqrt(linear**2 + 4 * others * ncc**2)) / (2 * others), 1)
    return round(pair, 7), round((z_score / _averaging_gain(pair, others)) ** 2, 2)


def _averaging_gain(ncc: float, photos: int) -> float:
    """How much a z-score grows from one photo to the mean of several, if any two have this NCC."""
    return math.sqrt(photos / (1 + (photos - 1) * ncc))
