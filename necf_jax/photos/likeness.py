"""Judging by their `Traits` which of one camera's photos show the same exposure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from necf_jax.photos.traits import Traits

# Correlations of `Traits.grain`. Real separate shots stay below 0.15, and JPEG copies reach 0.24 to 0.99.
CONCLUSIVE, LEAST_RAW, LEAST_PROCESSED, LEAST_HINTED = 0.97, 0.9, 0.4, 0.2
# The share of the way from a camera's usual correlation to 1 that a copy must have gone.
EXCESS, EXCESS_HINTED = 0.35, 0.15
UNKNOWN_USUAL, MOST_USUAL = 0.8, 0.6
# Correlations of `Traits.outline`, which count if both photos have this much contrast.
SAME_PICTURE, OTHER_PICTURE, CONTRAST = 0.9, 0.5, 0.02
SAME_MOMENT, NEAR_MOMENT = 0.011, 2.0  # Seconds. A phone stamps the files of one shot a little apart.
ROWS_AT_ONCE = 256


def likeness(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The correlation of each square array in `rows` with each in `columns`, at its best orientation."""
    first, second = (
        x / (np.linalg.norm(x, axis=(1, 2), keepdims=True) + 1e-9)
        for x in (rows.astype(np.float32), columns.astype(np.float32))
    )
    ways = (np.rot90(x, turns, (1, 2)) for x in (first, first[:, ::-1]) for turns in range(4))
    return np.max([way.reshape(len(rows), -1) @ second.reshape(len(columns), -1).T for way in ways], axis=0)


class _Against(NamedTuple):
    """How every photo stands to one of them."""

    outline: np.ndarray
    grain: np.ndarray
    usual: float | None
    """The `grain` that the sensor's pattern gives two separate shots, if there are enough to tell."""
    same_size: np.ndarray
    same_form: np.ndarray
    """The same size, and RAW if that one is."""
    comparable: np.ndarray
    """Both show a scene in a frame of one shape, so `outline` means something."""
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
        return self.comparable & (self.outline > SAME_PICTURE)

    @property
    def unlike(self) -> np.ndarray:
        return self.comparable & (self.outline < OTHER_PICTURE)


class Comparer:
    """One camera's photos, each with its burst's label or "". `named` has the namesakes of each.

    `strict` also takes photos for one exposure when all of them are that alike, as on a tripod.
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
        self.is_raw, self.taken, contrast, self.outlines, self.grains = (
            np.array([getattr(one, name) for one in traits])
            for name in ("is_raw", "taken", "contrast", "outline", "grain")
        )
        self.has_scene = contrast > CONTRAST
        self.forms = np.unique(np.column_stack([self.sides, self.is_raw]), axis=0, return_inverse=True)[1]

    def claims(self, rows: Sequence[int]) -> Iterator[tuple[tuple[int, int], bool]]:
        """Each of these photos with those that it takes for its own exposure, and whether firmly."""
        for start in range(0, len(rows), ROWS_AT_ONCE):
            some = list(rows[start : start + ROWS_AT_ONCE])
            scores = (likeness(all_[some], all_) for all_ in (self.outlines, self.grains))
            for row, outline, grain in zip(some, *scores, strict=True):
                against = self._against(row, outline, grain)
                firm = self._shares_noise(row, against) | self._bears_out_hint(row, against)
                others = set(np.flatnonzero(firm).tolist()).union(self._closest_of_other_forms(against))
                yield from (((row, other), bool(firm[other])) for other in sorted(others - {row}))

    def _against(self, row: int, outline: np.ndarray, grain: np.ndarray) -> _Against:
        same_size, aspects = (self.sides == self.sides[row]).all(1), self.sides[:, 0] / self.sides[:, 1]
        # Flat fields show more of the pattern than scenes do. The likeliest twin is left out.
        is_peer = same_size & (self.has_scene[row] | ~self.has_scene) & (np.arange(len(grain)) != row)
        peers = np.sort(grain[is_peer])[:-1]
        return _Against(
            outline,
            grain,
            usual=max(float(peers[(len(peers) - 1) // 2]), 0) if len(peers) else None,
            same_size=same_size,
            same_form=self.forms == self.forms[row],
            comparable=self.has_scene & self.has_scene[row] & (np.abs(aspects / aspects[row] - 1) < 0.02),
            gap=np.abs(self.taken - self.taken[row]),
            precise=(self.taken % 1 > 0) & (self.taken[row] % 1 > 0),
            in_burst=(self.bursts == self.bursts[row]) & bool(self.bursts[row]),
        )

    def _shares_noise(self, row: int, others: _Against) -> np.ndarray:
        usual = UNKNOWN_USUAL if others.usual is None else others.usual
        usual = min(usual, MOST_USUAL) if self.strict else usual
        least = np.where(self.is_raw & self.is_raw[row], LEAST_RAW, LEAST_PROCESSED)
        likely = others.grain > np.maximum(least, usual + EXCESS * (1 - usual))
        shares = (likely & ~others.apart & ~others.in_burst) | (others.grain > CONCLUSIVE)
        return shares & others.same_size & (others.alike | ~others.comparable)

    def _bears_out_hint(self, row: int, others: _Against) -> np.ndarray:
        """Where a name or the exact capture time suggests a twin, less is asked of the pictures."""
        is_named = np.isin(np.arange(len(self.taken)), self.named.get(row, []))
        hinted = (is_named | (others.same_form & others.precise & ~others.in_burst)) & ~others.apart
        usual = min(others.usual or 0, MOST_USUAL)
        agrees = others.grain > max(LEAST_HINTED, usual + EXCESS_HINTED * (1 - usual))
        may_be_cropped = ~others.same_size & (self.is_raw == self.is_raw[row])
        return hinted & np.where(others.same_form, agrees, may_be_cropped | ~others.unlike)

    def _closest_of_other_forms(self, others: _Against) -> Iterator[int]:
        """Their noise cannot be compared, so the picture and the time decide."""
        candidates = ~others.same_form & ~others.apart & (others.alike | ((others.gap < 1) & ~others.unlike))
        closeness = others.outline - np.nan_to_num(others.gap)
        for form in np.unique(self.forms[candidates]):
            yield int(np.where(candidates & (self.forms == form), closeness, -np.inf).argmax())
