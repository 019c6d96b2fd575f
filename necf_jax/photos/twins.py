"""Files that show one exposure: copies, RAW+JPEG pairs, and edited or re-saved photos.

They share its noise, so counting both inflates any accuracy. Names and capture times are hints, and the
pictures decide. docs/reference/photos.md gives the rules in words.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import PurePosixPath
from typing import Self, TypeVar

from necf_jax.log import get_logger
from necf_jax.photos.entries import PHOTO_SUFFIXES, RAW_SUFFIXES, Entry, Origin, PhotoInMemory
from necf_jax.photos.traits import Traits, TwinDetector
from necf_jax.storage import Place
from necf_jax.storage.files import file_digest
from necf_jax.storage.paths import file_size, quick_hasher

logger = get_logger(__name__)

Pair = tuple[int, int]
Key = TypeVar("Key", bound=Hashable)
Form = TypeVar("Form", bound=Hashable)

LOSSLESS_SUFFIXES = frozenset(
    {".tif", ".tiff", ".png", ".npy", ".pgm", ".ppm", ".bmp", ".fit", ".fits", ".fts"}
)
TWINS = "Twins, one shot in two files such as RAW+JPEG or an edited copy"
# What cameras and editors add to a name, in lower case.
EDIT_MARKS = re.compile(
    r"(\.raw-\d+\..*|\.(dng|heic|jpe?g|nef|cr[23]|arw)|~\d+|[-_ ]+(edit(ed|ado|ada)?|bearbeitet"
    r"|modifi(é|cato)|bewerkt|copy|copie|copia|kopie|enhanced(-[a-z]{2})?|dxo\w*|scaled)([-_ ]?\(?\d+\)?)?)$"
    r"|(?<=^img_)e(?=\d)"
)
NAMED_IN_WARNING = 3


@dataclass(frozen=True)
class PhotoFile:
    """One photo file, with what is known of it."""

    path: str
    traits: Traits | None
    """If None, twins are told by name alone."""
    camera: str | None = None
    burst: str | None = None
    is_stored: bool = False
    """It is already part of a fingerprint, so it is the one to keep."""

    @classmethod
    def of(cls, entry: Entry, traits: Traits | None) -> Self:
        return cls(str(entry.path), traits, entry.camera, entry.burst)

    @property
    def rank(self) -> tuple[int, int, int]:
        """A sort key, best first: RAW before lossless before lossy, then the unedited, then the largest."""
        path = _path(self)
        if self.is_stored:
            return -1, 0, 0
        form = (
            0 if (suffix := path.suffix.lower()) in RAW_SUFFIXES else 1 if suffix in LOSSLESS_SUFFIXES else 2
        )
        return form, len(path.stem) - len(_name(self)), -math.prod(self.traits.shape) if self.traits else 0


def exposures(shots: Sequence[PhotoFile], *, strict: bool = False) -> list[int]:
    """For each file, the index of the first file of its exposure. Only one camera's files are compared.

    `strict` is as for `TwinDetector`. Two stored files are taken to be separate.
    """
    cameras, groups = defaultdict(list), {place: [place] for place in range(len(shots))}
    for place, shot in enumerate(shots):
        cameras[shot.camera].append(place)
    for places in cameras.values():
        for a, b, is_strong in _links([shots[place] for place in places], strict):
            one, other = groups[places[a]], groups[places[b]]
            forms = [{_form(shots[place]) for place in group} for group in (one, other)]
            # A static scene looks alike in every shot, so a weak link only adds a form that was lacking.
            if one is not other and (is_strong or forms[0].isdisjoint(forms[1])):
                groups.update(dict.fromkeys(one + other, sorted(one + other)))
    return [groups[place][0] for place in range(len(shots))]


def choose_among_twins(
    shots: Mapping[Key, PhotoFile],
    forms: Mapping[Key, Form],
    usual: Form | None = None,
    *,
    strict: bool = False,
) -> tuple[Form | None, dict[Key, Key]]:
    """The form that most of a camera's exposures come in, and a map from each twin to the file to keep.

    A form is whatever the photos must agree in, such as their size, and a file that cannot be used has none.
    Each exposure keeps its best file of the `usual` form.
    """
    numbers = dict(zip(shots, exposures(list(shots.values()), strict=strict), strict=True))
    ranked = sorted((key for key in shots if key in forms), key=lambda key: shots[key].rank)
    # Among forms that are as common, the first photo's best file decides.
    in_turn = sorted(ranked, key=lambda key: (shots[key].rank[0], numbers[key]))
    counts = Counter(form for form, _ in dict.fromkeys((forms[key], numbers[key]) for key in in_turn))
    usual = max(counts, key=counts.__getitem__, default=None) if usual is None else usual
    kept: dict[int, Key] = {}
    for key in sorted(ranked, key=lambda key: forms[key] != usual):
        kept.setdefault(numbers[key], key)
    twins = {key: kept[number] for key, number in numbers.items() if kept.get(number, key) != key}
    # An unusable file is worth reporting if it would have been the better one.
    return usual, {
        key: best for key, best in twins.items() if key in forms or shots[key].rank[0] > shots[best].rank[0]
    }


def is_among(traits: Iterable[Traits | None], others: Iterable[Traits]) -> bool:
    """Whether one of these photos shows the exposure of one of the others."""
    known = [PhotoFile("", one, is_stored=True) for one in others]
    numbers = exposures([*known, *(PhotoFile("", one) for one in traits)])
    return any(number < len(known) for number in numbers[len(known) :])


def find_duplicates(entries: Sequence[Entry]) -> dict[Origin, Origin]:
    """Map each byte-for-byte copy to its first file, without decoding any, and warn of them."""
    cameras = {entry.path: entry.camera for entry in entries}
    paths = [path for path in cameras if not isinstance(path, PhotoInMemory)]
    groups = [paths]
    for key in (file_size, quick_hasher(paths), file_digest):  # Each costs more, and sees fewer files.
        groups = [subgroup for group in groups for subgroup in _groups(group, key)]
    found: dict[Origin, Origin] = {copy: original for original, *copies in groups for copy in copies}
    warn_of_repeats("Duplicate files", list(found.items()))
    mislabelled = [(copy, original) for copy, original in found.items() if cameras[copy] != cameras[original]]
    warn_of_repeats("Filed under two cameras, so one label is wrong", mislabelled)
    return found


def warn_of_repeats(title: str, pairs: Sequence[tuple[object, object]]) -> None:
    """Each pair is a file and the one that it repeats."""
    if pairs:
        named = "; ".join(f"{path} repeats {original}" for path, original in pairs[:NAMED_IN_WARNING])
        more = f"; and {len(pairs) - NAMED_IN_WARNING} more" if len(pairs) > NAMED_IN_WARNING else ""
        logger.warning("%s: %s%s.", title, named, more)


def _path(shot: PhotoFile) -> PurePosixPath:
    return PurePosixPath(shot.path.replace("\\", "/"))


def _name(shot: PhotoFile) -> str:
    name = _path(shot).stem.casefold()
    while (shorter := EDIT_MARKS.sub("", name)) not in (name, ""):
        name = shorter
    return name


def _form(shot: PhotoFile) -> tuple[object, ...]:
    return (*sorted(shot.traits.shape), shot.traits.is_raw) if shot.traits else ()


def _named_alike(shots: Sequence[PhotoFile]) -> Iterator[Pair]:
    names = defaultdict(list)
    for place, shot in enumerate(shots):
        if _path(shot).suffix.lower() in PHOTO_SUFFIXES:
            names[_name(shot)].append(place)
    for places in names.values():
        folders = defaultdict(list)
        for place in places:
            folders[_path(shots[place]).parent].append(place)
        for own in folders.values():
            yield from (
                (a, b)
                for a, b in combinations(own, 2)
                if shots[a].path.casefold() != shots[b].path.casefold()
            )
        # Across folders a name proves less, since cameras' counters wrap round.
        if len(places) == 2 and shots[0].camera and sum(shots[place].rank[0] == 0 for place in places) == 1:
            yield places[0], places[1]


def _links(shots: Sequence[PhotoFile], strict: bool) -> list[tuple[int, int, bool]]:
    """Pairs of one camera's files that match each other, with whether strongly. Strong pairs come first."""
    traits = {place: shot.traits for place, shot in enumerate(shots) if shot.traits}
    places = list(traits)
    row_of, named, links = {place: row for row, place in enumerate(places)}, defaultdict(list), []
    for a, b in _named_alike(shots):
        if a in row_of and b in row_of:
            named[row_of[a]].append(row_of[b])
            named[row_of[b]].append(row_of[a])
        else:
            links.append((a, b, True))
    if len(places) > 1:
        bursts = [shots[place].burst or "" for place in places]
        detector = TwinDetector(list(traits.values()), bursts, named, strict)
        new = [row for row, place in enumerate(places) if not shots[place].is_stored]
        found = dict(detector.matches(new))
        matched = sorted({other for _, other in found}.difference(new))
        found |= {pair: is_strong for pair, is_strong in detector.matches(matched) if pair[::-1] in found}
        links += [
            (places[a], places[b], is_strong and found[b, a])
            for (a, b), is_strong in sorted(found.items())
            if a < b and (b, a) in found
        ]
    return sorted(links, key=lambda link: not link[2])


def _groups(paths: Iterable[Place], key: Callable[[Place], Hashable]) -> list[list[Place]]:
    """The sets of two or more with equal keys. An unreadable file is left for its reader to report."""
    groups = defaultdict(list)
    for path in paths:
        try:
            groups[key(path)].append(path)
        except OSError:
            continue
    return [group for value, group in groups.items() if value and len(group) > 1]
