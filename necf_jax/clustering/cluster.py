"""From unlabelled photos or fingerprints to the groups that share a camera."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from necf_jax.clustering.merging import Merging, Metadata
from necf_jax.clustering.page import matrix_chart, render
from necf_jax.clustering.scores import Matrices, SameSize, by_size
from necf_jax.clustering.warps import join_warped
from necf_jax.errors import SMALLER_PHOTOS, InputError, memory_advice, plain_arguments
from necf_jax.extraction.extract import fill_folders
from necf_jax.extraction.extractor import Extractor, Settings
from necf_jax.extraction.folder import (
    SCRATCH,
    WORK,
    claim_with_work,
    clear_work,
    is_fingerprint_folder,
    open_folder,
)
from necf_jax.extraction.folder_writer import FolderWriter, Layout, recipe_key
from necf_jax.extraction.stores import FingerprintStore, Sample, Shape
from necf_jax.log import get_logger
from necf_jax.matching.decision import (
    DEFAULT_FALSE_ACCEPT_RATE,
    MOST_LIKENESS,
    check_rate,
    is_clean_family,
)
from necf_jax.matching.geometry import can_warp
from necf_jax.ops.warps import UNWARPED_SHARE
from necf_jax.photos.decode import WORK_KEPT, raise_or_skip
from necf_jax.photos.entries import Entry
from necf_jax.photos.listing import Photos, list_photos, name_of
from necf_jax.photos.tags import read_tags
from necf_jax.photos.traits import Traits
from necf_jax.runtime.compilation import enable_compilation_cache
from necf_jax.runtime.hosts import (
    distributed_mode,
    gather,
    on_first_host,
    require_agreement,
    together,
    warn_of_idle_gpus,
)
from necf_jax.runtime.threads import prefetch
from necf_jax.storage import Format, Place, StrPath, as_place, atomic_write
from necf_jax.storage.tables import write_table

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)

GROUPS = Format("groups", "groups.json")
TABLE, MANIFEST, PAGE = "groups.csv", "manifest.csv", "groups.html"

Record = dict[str, Any]


@plain_arguments
@memory_advice(SMALLER_PHOTOS)
def cluster(
    photos: Photos,
    out: StrPath,
    model: "StrPath | Model | None" = None,
    *,
    false_accept_rate: float = DEFAULT_FALSE_ACCEPT_RATE,
    crop: int | None = None,
    storage: str | None = None,
    correct_turns: bool = True,
    skip_bad: bool = False,
    distributed: bool = False,
) -> Record:
    """Find which photos share a camera, write the groups to the folder `out`, and return `groups.json`.

    Args:
        photos: a folder, a manifest or a list of photos, or a fingerprint folder. Their cameras are not used.
        out: gets `groups.csv`, `groups.json`, `groups.html`, and `manifest.csv` for `Gallery.enroll`.
        model: as for `Extractor`; `"default"` if none.
        false_accept_rate: how often a photo may join one of another camera.
        crop: use the central square of this side, and so compare photos of all sizes.
        storage: keep the fingerprints as `"float32"`, `"float16"` or `"bits"` while it runs.
        correct_turns: also try each photo at the turns that fit. That takes three to five times the products.
        skip_bad: list photos that cannot be read, and do not raise `InputError`.
        distributed: share the fingerprints and matrices among the hosts of `jax.distributed`, which must all
            make this call.

    >>> [len(group["photos"]) for group in cluster("photos", "groups")["groups"]]
    [5, 5, 5, 5]
    """
    with distributed_mode(distributed), ExitStack() as stack:
        with together():
            check_rate(false_accept_rate)
            folder, source = as_place(out), _Source(photos, model, crop, storage)
        enable_compilation_cache()
        warn_of_idle_gpus()
        on_first_host(claim_with_work, GROUPS, folder, stack)
        store = source.fingerprints(folder / WORK, skip_bad)
        require_agreement((store.index.samples, correct_turns), "photos or settings")
        findings = _Findings(source, store, false_accept_rate)
        for size in by_size(store, correct_turns):
            findings.sizes.append(size.shape)
            if len(size.samples) > 1:
                on_first_host(findings.add, size, size.matrices(folder / WORK / SCRATCH))
        record = on_first_host(_write, folder, findings, name_of(photos))
        return dict(gather(record)[0])


class _Source:
    """It checks the arguments at once, and extracts when asked."""

    def __init__(
        self, photos: Photos, model: "StrPath | Model | None", crop: int | None, storage: str | None
    ) -> None:
        self._folder = open_folder(photos) if is_fingerprint_folder(photos) else None  # type: ignore[arg-type]
        self._entries: dict[str, Entry] = {}
        if self._folder is None:
            self._extractor = Extractor("default" if model is None else model, crop=crop)
            self._layout, entries = Layout(storage or "float32"), list_photos(photos, need_cameras=False)
            self._entries = {str(entry.path.absolute()): replace(entry, camera=None) for entry in entries}
        elif any(setting is not None for setting in (model, crop, storage)):
            raise InputError(
                f"{photos}: holds fingerprints, whose model, crop and storage are fixed. Give none."
            )
        elif self._folder.index.blocks:
            raise InputError(f"{photos}: its blocks are filtered, which hides imitations. Extract it whole.")

    def fingerprints(self, work: Place, skip_bad: bool) -> FingerprintStore:
        if self._folder:
            return self._folder
        folder = work / f"photos-{recipe_key(self._extractor, self._layout)}"
        groups = [(entry,) for entry in self._entries.values()]
        with FolderWriter.opened(folder, self._extractor, self._layout, groups) as writer:
            store = writer.close(faults := fill_folders(self._extractor, [writer]))
        raise_or_skip(faults.values(), WORK_KEPT, skip_bad=skip_bad, any_good=bool(store.index.samples))
        return store

    def metadata(self, sample: Sample, frame: Shape) -> Metadata:
        """Only EXIF spells each model in one way, so it alone tells two models apart.

        A manifest may also name a clean family. The index comes last, since it has one model for each label.
        """
        entry = self._entries.get(sample.path)
        tags = read_tags(entry.path if entry else Path(sample.path))
        model = (entry and entry.camera_model) or tags.model or sample.camera_model
        return Metadata(
            tags.model.casefold(), is_clean_family(model, frame, _kind(sample)), tags.portrait_mode
        )


class _Findings:
    """The groups of each size of fingerprint in turn."""

    def __init__(self, source: _Source, store: FingerprintStore, false_accept_rate: float) -> None:
        self._source, self.index, self.false_accept_rate = source, store.index, false_accept_rate
        self.groups: list[Record] = []
        self.name_of: dict[int, str] = {}
        self.sizes: list[Shape] = []
        self.charts: dict[Shape, str] = {}
        self._refused: dict[str, list[str]] = {}
        self._too_strong: list[str] = []

    def add(self, size: SameSize, matrices: Matrices) -> None:
        """The rate is divided among all the other photos, as that of `identify` is among the cameras."""
        photos = zip(size.samples, size.frames, strict=True)
        metadata = list(prefetch(lambda photo: self._source.metadata(*photo), photos))
        settings = Settings(half=self.index.setting("half"))
        warps = any(can_warp(size.shape, _kind(sample), settings) for sample in size.samples)
        rate = self.false_accept_rate / (len(self.index.samples) - 1) * (UNWARPED_SHARE if warps else 1)
        merging = Merging(matrices, math.prod(size.shape), rate, size.check, metadata)
        with distributed_mode(False):  # Only the first host is here, so the store must not wait for others.
            merging.run()
            if warps:
                join_warped(size, merging)
        ordered = sorted(merging.groups.values(), key=lambda one: (-len(one.members), min(one.members)))
        names = [self._add_group(size, merging, one.members) for one in ordered if len(one.members) > 1]
        self.charts[size.shape] = matrix_chart(merging, [group.members for group in ordered], names)
        for pair, why in merging.refusals:
            if merging.group_of[pair[0]] != merging.group_of[pair[1]]:
                self._refused.setdefault(why, []).append(" and ".join(size.samples[one].path for one in pair))

    def _add_group(self, size: SameSize, merging: Merging, members: list[int]) -> str:
        name, first, nccs = f"group-{len(self.groups) + 1}", members[0], merging.mean_nccs(members[0])
        photos = [
            {
                "path": size.samples[photo].path,
                "turn": 90 * int((size.quarters(photo, merging.steps[photo]) - size.quarters(first, 0)) % 4),
                "warp": (warp := size.warps.get(photo)) and warp._asdict(),
                "ncc": ncc,
                "link": (link := merging.links.get(photo))
                and {
                    "photos": link.photos,
                    "pce": link.z_score**2,
                    "threshold": link.threshold**2,
                    "checked": link.checked,
                },
            }
            for photo, ncc in zip(members, nccs.tolist(), strict=True)
        ]
        height, width = size.shape
        self.groups.append({"name": name, "height": height, "width": width, "photos": photos})
        self.name_of |= {size.places[photo]: name for photo in members}
        if nccs.mean() > MOST_LIKENESS[_kind(size.samples[first])]:
            self._too_strong.append(name)
        return name

    def notes(self) -> Iterator[str]:
        if len(self.sizes) > 1:
            yield (
                f"The photos have {len(self.sizes)} sizes, and only those of one size are compared. So a "
                "resized copy does not join its original's group."
            )
        for why, pairs in self._refused.items():
            yield f"Not joined ({len(pairs)}), since their agreement {why}: {'; '.join(pairs[:3])}."
        if self._too_strong:
            yield (
                f"The photos of {', '.join(self._too_strong)} agree better than a sensor's do. They may "
                "share an editor's film grain or be copies, so do not rely on that."
            )


def _kind(sample: Sample) -> str:
    """Without a record it counts as RAW, which no family covers."""
    return "processed" if (traits := Traits.parse(sample.traits)) and not traits.is_raw else "raw"


def _write(folder: Place, findings: _Findings, source: str) -> Record:
    rows = [(sample.path, findings.name_of.get(place)) for place, sample in enumerate(findings.index.samples)]
    record: Record = {
        "source": source,
        "false_accept_rate": findings.false_accept_rate,
        "extractor": findings.index.extractor,
        "groups": findings.groups,
        "alone": [path for path, name in rows if not name],
        "notes": list(findings.notes()),
        "skipped": findings.index.skipped,
    }
    for note in record["notes"]:
        logger.warning("%s", note)
    write_table(folder / TABLE, ("path", "group"), rows)
    write_table(folder / MANIFEST, ("path", "camera"), [row for row in rows if row[1]])
    with atomic_write(folder / PAGE) as file:
        file.write(render(record, findings.charts).encode("utf-8", "backslashreplace"))
    GROUPS.write(folder, record)
    clear_work(folder / WORK)
    return GROUPS.record(record)
