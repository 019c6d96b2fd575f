"""Recognising two files of one exposure from a few kilobytes of each: a thumbnail and patches of noise.

Both are sampled symmetrically in the frame, so turning or mirroring the photo turns or mirrors them.
"""

import base64
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

CELLS, TAPS = 16, 6  # The thumbnail's cells a side, and the samples a side of each.
PATCHES, PATCH = 4, 12  # The patches of noise a side, and the samples a side of each.
HEADER = struct.Struct(">II?df")
THUMBNAIL_SIDE, NOISE_SIDE = CELLS - 2, PATCHES * PATCH

# Correlations of `Traits.noise`. Real separate shots stay below 0.15, and JPEG copies reach 0.24 to 0.99.
CONCLUSIVE, LEAST_RAW, LEAST_PROCESSED, LEAST_HINTED = 0.97, 0.9, 0.4, 0.2
# A copy's correlation must exceed usual + EXCESS * (1 - usual), where usual is that of separate shots.
EXCESS, EXCESS_HINTED = 0.35, 0.15
UNKNOWN_USUAL, MOST_USUAL = 0.8, 0.6
# Correlations of `Traits.thumbnail`, which count if both photos have this much contrast.
SAME_PICTURE, OTHER_PICTURE, CONTRAST = 0.9, 0.5, 0.02
SAME_MOMENT, NEAR_MOMENT = 0.011, 2.0  # Seconds. A phone stamps the files of one shot a little apart.
ZONE_STEP, ZONE_STEPS = 900, 56  # Time zones lie whole quarters of an hour from Greenwich, up to 14 hours.
ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Traits:
    shape: tuple[int, int]
    is_raw: bool
    taken: float
    """In seconds, by the camera's clock. NaN if the file does not say."""
    contrast: float
    """The size of `thumbnail`'s values as a share of the brightness. A flat field has almost none."""
    thumbnail: np.ndarray
    """A thumbnail without its smooth part, which vignetting would decide. int8."""
    noise: np.ndarray
    """The finest detail in patches all over the frame, which is mostly noise. int8."""

    @classmethod
    def of(cls, pixels: np.ndarray, *, is_raw: bool, taken: float) -> Self:
        thumbnail, contrast = _thumbnail(pixels)
        shape = pixels.shape[0], pixels.shape[1]
        return cls(shape, is_raw, taken, contrast, thumbnail, _noise(pixels))

    def sketches(self) -> np.ndarray:
        """The central patches of `noise` as unit rows, in all eight orientations, for a quick search."""
        centre = self.noise[PATCH:-PATCH, PATCH:-PATCH].astype(np.float32)
        rows = np.array([np.rot90(x, turns).ravel() for x in (centre, centre[:, ::-1]) for turns in range(4)])
        return np.asarray(rows / (np.linalg.norm(centre) + 1e-9))

    def shows_scene_of(self, other: "Traits") -> bool:
        """Whether both have a picture, and it is much the same."""
        likeness = _best_correlation(self.thumbnail[None], other.thumbnail[None]).item()
        return min(self.contrast, other.contrast) > CONTRAST and likeness > (SAME_PICTURE + OTHER_PICTURE) / 2

    def text(self) -> str:
        header = HEADER.pack(*self.shape, self.is_raw, self.taken, self.contrast)
        return base64.b64encode(header + self.thumbnail.tobytes() + self.noise.tobytes()).decode()

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """The inverse of `text`, and None for anything else."""
        try:
            data = base64.b64decode(text)
            height, width, is_raw, taken, contrast = HEADER.unpack_from(data)
            thumbnail, noise = np.split(np.frombuffer(data, np.int8, offset=HEADER.size), [THUMBNAIL_SIDE**2])
            arrays = thumbnail.reshape(THUMBNAIL_SIDE, THUMBNAIL_SIDE), noise.reshape(NOISE_SIDE, NOISE_SIDE)
        except (ValueError, TypeError, struct.error):
            return None
        return cls((height, width), is_raw, taken, contrast, *arrays)


def parse_traits(texts: Mapping[str, str]) -> dict[str, Traits]:
    return {name: traits for name, text in texts.items() if (traits := Traits.parse(text))}


def _cell_sums(pixels: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Sums of 2×2 pixels, which hold each colour of a mosaic and outlast compression better than one.

    `rows` and `columns` say where they start in the first half. The second half mirrors it.
    """
    places = [
        (np.concatenate([starts, length - 2 - starts[::-1]]).clip(0, length - 2)[:, None] + (0, 1)).ravel()
        for starts, length in zip((rows, columns), pixels.shape, strict=False)
    ]
    taken = pixels[np.ix_(*places)].astype(np.float32)
    if taken.ndim == 3:
        taken = taken @ np.array([0.3, 0.6, 0.1], np.float32)
    return taken[::2, ::2] + taken[::2, 1::2] + taken[1::2, ::2] + taken[1::2, 1::2]


def _high_pass(x: np.ndarray) -> np.ndarray:
    """Each inner value of the last two axes, less the mean of the 3×3 around it."""
    rows = x[..., :-2, :] + x[..., 1:-1, :] + x[..., 2:, :]
    return x[..., 1:-1, 1:-1] - (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def _quantised(x: np.ndarray, least: float) -> np.ndarray:
    """Quantise relative to the typical value of each image, and clip, so that a few edges count little."""
    usual = np.abs(x).mean((-2, -1), keepdims=True)
    return np.rint(np.where(usual > least, 60 * x / (usual + 1e-30), 0).clip(-120, 120)).astype(np.int8)


def _thumbnail(pixels: np.ndarray) -> tuple[np.ndarray, float]:
    count = CELLS * TAPS
    starts = (
        ((np.arange(count // 2) + 0.5) * length / count - 0.5).astype(int) for length in pixels.shape[:2]
    )
    means = _cell_sums(pixels, *starts).reshape(CELLS, TAPS, CELLS, TAPS).mean((1, 3))
    # A root lies between RAW's linear values and any tone curve.
    roots = np.sqrt(np.maximum(means, 0) / (np.abs(means).mean() + 1e-30))
    detail = _high_pass(roots)
    return _quantised(detail, 1e-6), 2 * float(np.abs(detail).mean())


def _noise(pixels: np.ndarray) -> np.ndarray:
    side = PATCH + 2
    if min(pixels.shape[:2]) < 2 * side:
        return np.zeros((NOISE_SIDE, NOISE_SIDE), np.int8)
    shares = (np.arange(PATCHES // 2)[:, None] + 0.5) / PATCHES
    starts = (((n - 2 * side) * shares).astype(int) + 2 * np.arange(side) for n in pixels.shape[:2])
    sums = _cell_sums(pixels, *(each.ravel() for each in starts))
    patches = _high_pass(sums.reshape(PATCHES, side, PATCHES, side).swapaxes(1, 2))
    return _quantised(patches, 1e-6 * np.abs(sums).max()).swapaxes(1, 2).reshape(NOISE_SIDE, NOISE_SIDE)


def _best_correlation(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The correlation of each square array in `rows` with each in `columns`, at its best orientation."""
    first, second = (
        x / (np.linalg.norm(x, axis=(1, 2), keepdims=True) + 1e-9)
        for x in (rows.astype(np.float32), columns.astype(np.float32))
    )
    turned = (np.rot90(x, turns, (1, 2)) for x in (first, first[:, ::-1]) for turns in range(4))
    return np.max([x.reshape(len(rows), -1) @ second.reshape(len(columns), -1).T for x in turned], axis=0)


class _Comparison(NamedTuple):
    """One photo against all, with a value for each. `thumbnail` and `noise` are correlations."""

    thumbnail: np.ndarray
    noise: np.ndarray
    usual: float | None
    """The median `noise` correlation of separate shots, due to the sensor's pattern. None if too few."""
    same_size: np.ndarray
    same_form: np.ndarray
    """The same size, and both RAW or both processed."""
    comparable: np.ndarray
    """Both show a scene in a frame of one shape, so `thumbnail` means something."""
    gap: np.ndarray
    """Between the capture times. NaN if either is unknown."""
    precise: np.ndarray
    """Both times have a fraction of a second."""
    in_burst: np.ndarray

    @property
    def apart(self) -> np.ndarray:
        return self.gap > np.where(self.same_form, np.where(self.precise, SAME_MOMENT, 0.999), NEAR_MOMENT)

    @property
    def alike(self) -> np.ndarray:
        return self.comparable & (self.thumbnail > SAME_PICTURE)

    @property
    def unlike(self) -> np.ndarray:
        return self.comparable & (self.thumbnail < OTHER_PICTURE)


class TwinDetector:
    """Judges which of one camera's photos show the same exposure.

    `bursts` has each photo's burst or "", and `named` the indices of the photos named like it. `strict` caps
    the usual correlation, so that photos count as one exposure even if all are that alike, as on a tripod.
    """

    def __init__(
        self,
        traits: Sequence[Traits],
        bursts: Sequence[str],
        named: Mapping[int, Sequence[int]],
        strict: bool,
    ) -> None:
        self.bursts, self.named, self.strict = np.array(bursts), named, strict
        self.sides = np.sort([one.shape for one in traits], axis=1)
        self.is_raw, self.taken, contrast, self.thumbnails, self.noises = (
            np.array([getattr(one, name) for one in traits])
            for name in ("is_raw", "taken", "contrast", "thumbnail", "noise")
        )
        self.has_scene = contrast > CONTRAST
        self.forms = np.unique(np.column_stack([self.sides, self.is_raw]), axis=0, return_inverse=True)[1]

    def matches(self, rows: Sequence[int]) -> Iterator[tuple[tuple[int, int], bool]]:
        """((row, other), is_strong) for each photo that seems to show the exposure of one of `rows`."""
        for start in range(0, len(rows), ROWS_AT_ONCE):
            some = list(rows[start : start + ROWS_AT_ONCE])
            scores = (_best_correlation(all_[some], all_) for all_ in (self.thumbnails, self.noises))
            for row, thumbnail, noise in zip(some, *scores, strict=True):
                compared = self._compare(row, thumbnail, noise)
                strong = self._shares_noise(row, compared) | self._confirms_hint(row, compared)
                others = set(np.flatnonzero(strong).tolist()).union(self._closest_of_other_forms(compared))
                yield from (((row, other), bool(strong[other])) for other in sorted(others - {row}))

    def _compare(self, row: int, thumbnail: np.ndarray, noise: np.ndarray) -> _Comparison:
        same_size, aspects = (self.sides == self.sides[row]).all(1), self.sides[:, 0] / self.sides[:, 1]
        # Flat fields show more of the pattern than scenes do. The likeliest twin is left out.
        is_peer = same_size & (self.has_scene[row] | ~self.has_scene) & (np.arange(len(noise)) != row)
        peers = np.sort(noise[is_peer])[:-1]
        return _Comparison(
            thumbnail,
            noise,
            usual=max(float(peers[(len(peers) - 1) // 2]), 0) if len(peers) else None,
            same_size=same_size,
            same_form=self.forms == self.forms[row],
            comparable=self.has_scene & self.has_scene[row] & (np.abs(aspects / aspects[row] - 1) < 0.02),
            gap=np.abs(self.taken - self.taken[row]),
            precise=(self.taken % 1 > 0) & (self.taken[row] % 1 > 0),
            in_burst=(self.bursts == self.bursts[row]) & bool(self.bursts[row]),
        )

    def _shares_noise(self, row: int, others: _Comparison) -> np.ndarray:
        usual = UNKNOWN_USUAL if others.usual is None else others.usual
        usual = min(usual, MOST_USUAL) if self.strict else usual
        least = np.where(self.is_raw & self.is_raw[row], LEAST_RAW, LEAST_PROCESSED)
        likely = others.noise > np.maximum(least, usual + EXCESS * (1 - usual))
        shares = (likely & ~others.apart & ~others.in_burst) | (others.noise > CONCLUSIVE)
        return shares & others.same_size & (others.alike | ~others.comparable)

    def _confirms_hint(self, row: int, others: _Comparison) -> np.ndarray:
        """Where a name or the exact capture time suggests a twin, lower thresholds apply."""
        is_named = np.isin(np.arange(len(self.taken)), self.named.get(row, []))
        hinted = (is_named | (others.same_form & others.precise & ~others.in_burst)) & ~others.apart
        usual = min(others.usual or 0, MOST_USUAL)
        agrees = others.noise > max(LEAST_HINTED, usual + EXCESS_HINTED * (1 - usual))
        same_kind = self.is_raw == self.is_raw[row]
        fits = np.where(others.same_form, agrees, (same_kind & ~others.same_size) | ~others.unlike)
        # An app may stamp a file with the wrong time. So with like pixels, or for RAW+JPEG, the name decides.
        is_sure = others.same_form | others.alike | ~same_kind
        return fits & (hinted | (is_named & is_sure))

    def _closest_of_other_forms(self, others: _Comparison) -> Iterator[int]:
        """The best match in each other size or kind. Noise cannot be compared, so picture and time decide."""
        # One of the two files may give universal time, and the other local time.
        zoned = np.abs(others.gap - ZONE_STEP * np.rint(others.gap / ZONE_STEP).clip(0, ZONE_STEPS))
        is_alike, is_prompt = others.alike & ~(zoned > NEAR_MOMENT), (others.gap < 1) & ~others.unlike
        candidates = ~others.same_form & (is_alike | is_prompt)
        closeness = others.thumbnail - np.nan_to_num(zoned)
        for form in np.unique(self.forms[candidates]):
            yield int(np.where(candidates & (self.forms == form), closeness, -np.inf).argmax())
