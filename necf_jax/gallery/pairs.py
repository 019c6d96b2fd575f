"""Whether two photos, or two sets of photos, are from one camera: a gallery of one, kept in memory."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from necf_jax.errors import InputError, memory_advice, plain_arguments
from necf_jax.extraction.extractor import Extractor
from necf_jax.gallery.answer import Identification, Score
from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.enrolment import Enroller
from necf_jax.gallery.page import Page, page_for
from necf_jax.gallery.search import GallerySearch, SearchOptions
from necf_jax.gallery.store import Camera, CameraReference, Likeness
from necf_jax.gallery.sums import StoredSums
from necf_jax.gallery.thresholds import SharedPatterns, is_faint
from necf_jax.matching.decision import DEFAULT_FALSE_ACCEPT_RATE
from necf_jax.matching.geometry import AS_STORED, Orientation
from necf_jax.matching.query import Query, quality_problems
from necf_jax.photos.decode import read_photo
from necf_jax.photos.entries import Entry
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.tags import read_tags
from necf_jax.photos.traits import Traits
from necf_jax.photos.twins import find_duplicates, is_among
from necf_jax.storage import StrPath

if TYPE_CHECKING:
    from necf_jax.models.model import Model

HEADLINES = {"match": "one camera", "no match": "no sign of one camera", "inconclusive": "inconclusive"}


@dataclass(frozen=True)
class PairAnswer:
    """The outcome of `compare`."""

    a: str
    b: str
    verdict: Literal["match", "no match", "inconclusive"]
    """No match does not prove two cameras, since many photos hold too faint a trace."""
    false_accept_rate: float
    photos: tuple[int, int]
    """How many of each side were used."""
    score: Score | None
    """Its `camera` names the side with the larger frame. Its position is the other side's, on that frame."""
    warnings: tuple[str, ...]


@plain_arguments
@memory_advice("Pass `aligned_only=True`, or compare fewer photos")
def compare(
    a: Photos,
    b: Photos,
    model: "StrPath | Model" = "default",
    *,
    false_accept_rate: float = DEFAULT_FALSE_ACCEPT_RATE,
    aligned_only: bool = False,
    thorough: bool = False,
    skip_bad: bool = False,
    out: StrPath | Page | None = None,
) -> PairAnswer:
    """Tell whether one camera took `a` and `b`, without a gallery.

    Each side is a photo, or several photos of one size from one camera, which are checked and turned as in
    `Gallery.enroll`. The side with the smaller frame is searched for in the other.

    Args:
        model: as for `Extractor`.
        false_accept_rate: how often two different cameras may be called a match.
        aligned_only: compare whole frames of one size only, and try no warp, crop or resizing.
        thorough: search for crops and digital zooms even where that takes minutes.
        skip_bad: leave out a set's unusable photos, and do not raise `InputError`.
        out: write a page that shows the evidence to this HTML file.

    >>> compare("unknown.dng", "photos/bob").verdict
    'match'
    """
    options = SearchOptions(false_accept_rate, aligned_only=aligned_only, thorough=thorough)
    listed = [_listed(photos, letter) for photos, letter in ((a, "A"), (b, "B"))]
    with page_for(out) as page:
        extractor = Extractor(model)
        sides = [_Side(name, entries, extractor, skip_bad) for name, entries in listed]
        enrolled, queried = sorted(sides, key=_Side.rank)
        identification = _PairIdentification(enrolled, queried, options)
        answer = identification.answer(calibrated=False)
        answer = replace(answer, path=queried.camera.name)
        if page:
            names = [name for name, _ in listed]
            page.add(identification, answer, f"{' and '.join(names)}: {HEADLINES[answer.verdict]}", names)
    return PairAnswer(
        a=sides[0].camera.name,
        b=sides[1].camera.name,
        verdict=answer.verdict,
        false_accept_rate=false_accept_rate,
        photos=(len(sides[0].camera.photos), len(sides[1].camera.photos)),
        score=answer.scores[0] if answer.scores else None,
        warnings=tuple(f"{answer.path}: {warning}" for warning in answer.warnings),
    )


def _listed(photos: Photos, letter: str) -> tuple[str, list[Entry]]:
    """A side's name, and its photos without copies of a file."""
    entries = list_photos(photos, need_cameras=False)
    name = str(photos) if isinstance(photos, str | os.PathLike) else letter
    if len(cameras := sorted({entry.camera for entry in entries if entry.camera})) > 1:
        raise InputError(
            f"{name}: holds {len(cameras)} cameras, such as {cameras[0]!r} and {cameras[1]!r}. "
            "Give the photos of one."
        )
    copies = find_duplicates(entries)
    return name, [entry for entry in entries if entry.path not in copies]


class _Side:
    """One side's photos, enrolled in memory. It serves as `EnrolmentStore` and as `FingerprintSource`."""

    _saved: CameraReference

    def __init__(self, name: str, entries: Sequence[Entry], extractor: Extractor, skip_bad: bool) -> None:
        enroller = Enroller(name, self, extractor, None)
        result = enroller.add(entries, None, skip_bad=skip_bad, outcome="Nothing was compared.")
        first = result.added[0]
        self.photo = Orientation(result.turned.get(first, 0) // 90).apply_to_photo(read_photo(first))
        self.extractor, self.camera, self.zoom = extractor, self._saved.camera, read_tags(first).zoom
        if len(self.camera.photos) == 1 and not extractor.estimates_k:
            # Dividing one photo's residual by its light would only amplify the noise in its shadows.
            self._saved = replace(self._saved, fingerprint=extractor.fingerprint(self.photo), cosines=None)

    def rank(self) -> tuple[int, float, int]:
        """The first is enrolled: the larger frame, or else the less zoomed, or else that of more photos."""
        return -math.prod(self.camera.sensor), self.zoom, -len(self.camera.photos)

    def query(self) -> Query:
        query = Query(self.photo, self.extractor)
        query.set_fingerprint(AS_STORED, self.photo, self._saved.fingerprint)
        return query

    def save(self, reference: CameraReference, sums: StoredSums | None) -> None:
        self._saved, self._sums = reference, sums if reference.camera.repetition else None

    def sums(self, camera: Camera) -> StoredSums:
        """Only a fingerprint that repeats itself needs them."""
        assert self._sums is not None
        return self._sums

    def reference(self, camera: Camera) -> CameraReference:
        return self._saved

    def cosines(self, camera: Camera) -> np.ndarray | None:
        return self._saved.cosines

    def traits(self, camera: Camera) -> dict[str, Traits]:
        return dict(self._saved.traits)

    def likenesses(self, camera: Camera) -> dict[str, Likeness]:
        return {}

    def signs(self, name: str) -> None:
        """One camera needs no shortlist."""


class _PairIdentification(Identification):
    """Its warnings speak of two sides, where a gallery's speak of enrolled cameras."""

    ASK_OTHER_UNITS = "To find out, see whether photos from another unit of that model score as high"

    def __init__(self, enrolled: _Side, queried: _Side, options: SearchOptions) -> None:
        self._enrolled, self._queried, camera = enrolled, queried, enrolled.camera
        cache = FingerprintCache(enrolled, enrolled.extractor)
        self._photos, portrait_mode = len(queried.camera.photos), bool(queried.camera.portraits)
        tau = partial(
            SharedPatterns(cache).correlation_for,
            cameras=[],
            calibration=None,
            portrait_mode=portrait_mode,
            photos=self._photos,
        )
        query = queried.query()
        query.tags = query.tags._replace(zoom=queried.zoom / enrolled.zoom)
        super().__init__(query, [camera], GallerySearch(cache, None), options, tau)

    def _why_inconclusive(self) -> Iterator[str]:
        enrolled, queried = self._enrolled.camera, self._queried.camera
        if len(enrolled.photos) == 1:
            yield from (f"{enrolled.name!r} is {what}" for what in quality_problems(self._enrolled.photo))
        for camera in filter(is_faint, (enrolled, queried)):
            yield f"the photos of {camera.name!r} hardly match each other, so their fingerprint is faint"
        if not self.plan.aligned:
            how = "searched for" if self.options.aligned_only else "found"
            yield (
                f"it differs in size from {enrolled.name!r}, and was not {how} as a crop or a resized copy. "
                f"Resizing can erase a fingerprint, so try the original{self._suggestion()}"
            )
        elif enrolled.kind != queried.kind:
            yield f"it is {queried.kind}, and {enrolled.name!r} is {enrolled.kind}"

    def _caveats(self) -> Iterator[str]:
        enrolled = self._enrolled.camera
        ours, theirs = (side.traits(side.camera).values() for side in (self._queried, self._enrolled))
        digests = self._digests().union(self._queried.camera.photos)
        if digests.intersection(enrolled.photos) or is_among(ours, theirs):
            yield f"it shares a photo with {enrolled.name!r}, so the score is not evidence"
        else:
            yield from self._too_strong()
            yield from self._zoom_suggestion()
