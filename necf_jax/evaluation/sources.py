"""From what the user named, photos or fingerprint folders, to the stores of fingerprints to compare."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax

from necf_jax.errors import InputError
from necf_jax.evaluation.robustness import Degradation
from necf_jax.extraction.device_store import DeviceWriter, MemoryBudget
from necf_jax.extraction.extract import fill_folders, group_photos
from necf_jax.extraction.extractor import Extractor, Settings, kept_model, recipe_of
from necf_jax.extraction.folder import INDEX, FolderStore, is_fingerprint_folder, open_folder
from necf_jax.extraction.folder_writer import FolderWriter, Layout, PhotoGroup, recipe_key
from necf_jax.extraction.stores import Content, FingerprintStore, Index, Sample, further_columns
from necf_jax.matching.matrix import Similarity, Stored
from necf_jax.ops.blocks import BlockFilter
from necf_jax.ops.gram import device_bytes
from necf_jax.photos.decode import WORK_KEPT, raise_or_skip
from necf_jax.photos.entries import EVALUATE_AS, Entry
from necf_jax.photos.listing import Photos, list_photos, name_of
from necf_jax.runtime.devices import free_memory
from necf_jax.storage import Place, StrPath, require_same

if TYPE_CHECKING:
    from necf_jax.models.model import Model

Labelled = Sequence[Any]  # Of `Entry` or of `Sample`.


@dataclass(frozen=True)
class Request:
    """The arguments of `evaluate`."""

    source: Photos
    against: Photos | None
    models: Sequence["StrPath | Model"]
    register: int | None
    bursts: bool
    blocks: BlockFilter | None
    storage: str | None
    correct_turns: bool
    skip_bad: bool
    settings: Mapping[str, Any]
    degradations: Sequence[Degradation]


@dataclass(frozen=True)
class Variant:
    """One model's fingerprints, with or without post-processing."""

    queries: FingerprintStore
    references: FingerprintStore | None = None
    registered: FingerprintStore | None = None
    """One maximum-likelihood fingerprint a camera, if the references came as photos."""
    extractor: Extractor | None = None
    registered_from: Sequence[PhotoGroup] = ()
    """The photos of each registered camera, from which `extractor` can make its fingerprint again."""

    @property
    def stores(self) -> dict[str, FingerprintStore]:
        """The stores by their role, in the order that the matrix has them."""
        roles = ("references", "registered", "queries") if self.references else ("queries", "registered")
        return {role: store for role in roles if (store := getattr(self, role))}

    @property
    def sides(self) -> list[FingerprintStore]:
        """The references, if they are separate, and then the queries."""
        return [store for store in (self.references, self.queries) if store]

    @property
    def reference_count(self) -> int | None:
        """How many of `stored` are the matrix's rows, or None if all are compared with all."""
        return len(self.stored) - len(self.queries.index.samples) if self.references else None

    @property
    def stored(self) -> list[Stored]:
        return [(store, sample) for store in self.stores.values() for sample in store.index.samples]

    def changed(self, changes: Mapping[int, Callable[[Content], Content]], scratch: Place) -> "Variant":
        """With some fingerprints changed, by their index in `stored`. Every host makes this call.

        A folder's files stay as they are, and the changed copies go under `scratch`.
        """
        stored, stores = self.stored, dict[str, Any]()
        for role, store in self.stores.items():
            if own := {stored[p][1]: change for p, change in changes.items() if stored[p][0] is store}:
                stores[role] = store.replace(own, scratch / role)
        return replace(self, **stores)


class Sources:
    """The fingerprints that a request names. It checks the request at once, and extracts when asked."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.folders: dict[str, FolderStore] = {}
        self.photos: dict[str, list[PhotoGroup]] = {}
        self._writers: list[DeviceWriter] = []
        Settings(**request.settings)
        self.layout = Layout(request.storage or "float32", request.bursts)
        queries = self._add("queries", request.source)
        if request.against is not None:
            references = self._add("references", request.against)
            if len(self.folders) == 2:
                _require_comparable(*self._indexes)
        elif len({photo.camera for photo in queries}) < 2:
            raise InputError(
                f"{name_of(request.source)}: holds one camera, so there is nothing to tell apart. "
                "Add another."
            )
        else:
            references, queries = self._split(queries)
        if request.register:
            self._register(references, queries, request.register)
        self.columns = {name: None for photo in queries for name, _ in further_columns(photo.columns)}
        """The further columns of the queries' manifest."""
        self.extractors = self._extractors()
        if request.degradations and ("queries" not in self.photos or self.extractors[0][0].settings.half):
            raise InputError("`degrade` needs whole photos as the queries, and not halves or fingerprints.")

    @property
    def _indexes(self) -> list[Index]:
        return [folder.index for folder in self.folders.values()]

    def _add(self, role: str, source: Any) -> Labelled:
        if is_fingerprint_folder(source):
            self.folders[role] = folder = open_folder(source)
            _check_folder(folder.index, self.request)
            return folder.index.samples
        entries = list_photos(source)
        self.photos[role] = group_photos(entries, self.request.bursts, name_of(source))
        return entries

    def _split(self, photos: Labelled) -> tuple[Labelled, Labelled]:
        """The references and the queries of one source, by its column `evaluate_as`. Empty means both."""
        roles = [dict(photo.columns).get(EVALUATE_AS, "").casefold() for photo in photos]
        if unknown := set(roles) - {"", "reference", "query"}:
            raise InputError(
                f"{name_of(self.request.source)}: {EVALUATE_AS} is {min(unknown)!r}. Write reference or "
                "query, or leave it empty for both."
            )
        references, queries = (
            [photo for photo, role in zip(photos, roles, strict=True) if role != other]
            for other in ("query", "reference")
        )
        if not (any(roles) and references and queries):
            return photos, photos
        folder = self.folders.get("queries")
        for role, own in (("references", references), ("queries", queries)):
            if folder:
                self.folders[role] = replace(folder, index=replace(folder.index, samples=own))
            else:
                self.photos[role] = group_photos(own, self.request.bursts, name_of(self.request.source))
        return references, queries

    def _register(self, references: Labelled, queries: Labelled, count: int) -> None:
        chosen = registered_photos(references, count)
        if references is queries and _takes_all(chosen, references):
            raise InputError(
                f"`register={count}`: leaves those cameras no photo to query with. Register fewer."
            )
        if isinstance(references[0], Entry):
            self.photos["registered"] = [tuple(references[position] for position in own) for own in chosen]

    def _extractors(self) -> list[list[Extractor]]:
        """For each model, the extractors that share a pass of its network."""
        request = self.request
        records = [(folder.extractor, folder.path) for folder in self._indexes if folder.extractor]
        if self.folders and len(request.models) > 1:
            raise InputError(
                f"{name_of(request.source)}: fingerprints have one model. Compare several on the photos."
            )
        if records and (self.photos or request.models):
            (record, path), model = records[0], next(iter(request.models), None)
            return [[Extractor.from_record(record, kept_model(path, record, model), path)]]
        if not self.photos:
            return []
        extractors = [Extractor(model, **request.settings) for model in request.models or ["default"]]
        if self.folders or "postprocess" in request.settings:
            return [[extractor] for extractor in extractors]
        return [[extractor, _without_postprocessing(extractor)] for extractor in extractors]

    def variants(self, work: Place) -> Iterator[Variant]:
        """The fingerprints of each model in turn. The first heads the report. Each is good until the next.

        What is extracted stays on the devices if it can, and otherwise goes under `work`.
        """
        if not self.photos:
            yield Variant(self.folders["queries"], self.folders.get("references"))
            return
        for extractors in self.extractors:
            yield from self._extract(extractors, work)
            while self._writers:
                self._writers.pop().release()

    def degraded(self, extractor: Extractor, degradation: Degradation, folder: Place) -> FingerprintStore:
        """The fingerprints of the queries' degraded copies. Unreadable photos were reported before."""
        with FolderWriter.opened(folder, extractor, self.layout, self.photos["queries"]) as writer:
            return writer.close(
                fill_folders(extractor, [writer], lambda path: degradation.apply(extractor.read(path)))
            )

    def keep_work(self) -> None:
        """After a failure, save what only the devices hold, so that the next run need not make it again."""
        for writer in self._writers:
            writer.spill()

    def _extract(self, extractors: Sequence[Extractor], work: Place) -> list[Variant]:
        budget = MemoryBudget(0 if self.folders or self.request.degradations else self._device_bytes())
        with ExitStack() as stack:
            writers = [
                {role: stack.enter_context(self._writer(role, one, work, budget)) for role in self.photos}
                for one in extractors
            ]
            self._writers = [writer for own in writers for writer in own.values()]
            faults = fill_folders(extractors[0], self._writers)
            for own in writers:
                DeviceWriter.keep_all_or_none(own.values())
            made = [{role: writer.close(faults) for role, writer in own.items()} for own in writers]
        any_good = all(store.index.samples for store in made[0].values())
        raise_or_skip(faults.values(), WORK_KEPT, skip_bad=self.request.skip_bad, any_good=any_good)
        groups = self.photos.get("registered", ())
        return [
            Variant(**self.folders, **stores, extractor=extractor, registered_from=groups)
            for stores, extractor in zip(made, extractors, strict=True)
        ]

    def _device_bytes(self) -> int:
        """What the fingerprints may take of each device. The network and then the matrix need the rest."""
        count = sum(map(len, self.photos.values()))
        columns = len(self.photos["queries"]) if "references" in self.photos else count
        free = min(map(free_memory, jax.local_devices()))
        return free - max(free // 4, device_bytes((count, columns), jax.local_devices()[0]))

    def _writer(
        self, role: str, extractor: Extractor, work: Place, budget: MemoryBudget
    ) -> AbstractContextManager[DeviceWriter]:
        layout = replace(self.layout, bursts=False) if role == "registered" else self.layout
        folder = work / f"{role}-{recipe_key(extractor, layout)}"
        return DeviceWriter.opened(folder, extractor, layout, self.photos[role], budget)

    def summary_for_hosts(self) -> object:
        """What hosts must agree on before they start. The photos are compared when they are shared out."""
        folders = {role: folder.index.samples for role, folder in self.folders.items()}
        return (
            folders,
            list(self.photos),
            list(map(len, self.extractors)),
            self.similarity(),
            self.request.degradations,
        )

    def follows_authors(self) -> bool:
        """Whether the preset of the paper's authors applies, to the photos or to a folder."""
        recorded = (folder.setting("preset") for folder in self._indexes)
        return "photonecf" in (self.request.settings.get("preset"), *recorded)

    def similarity(self) -> Similarity:
        """How to compare. If one folder holds bits or filtered blocks, the other side is treated alike."""
        folders, crop = self._indexes, self.request.settings.get("crop")
        return Similarity(
            centre=not self.follows_authors(),
            bits="bits" in (self.request.storage, *(folder.storage for folder in folders)),
            blocks=self.request.blocks or next((folder.blocks for folder in folders if folder.blocks), None),
            crop=crop if any(folder.setting("crop") != crop for folder in folders) else None,
        )


def registered_photos(photos: Sequence[Entry | Sample], count: int) -> list[list[int]]:
    """The positions of each camera's first `count` photos, flat fields before the others.

    A camera with fewer is not registered. Its photos are still queries, which can only be impostors.
    """
    by_camera: dict[str | None, list[int]] = defaultdict(list)
    for position, photo in enumerate(photos):
        by_camera[photo.camera].append(position)
    if (most := max(map(len, by_camera.values()))) < count:
        raise InputError(f"`register={count}`: no camera has more than {most} photos. Register fewer.")
    ordered = [sorted(own, key=lambda position: not photos[position].flat) for own in by_camera.values()]
    return [own[:count] for own in ordered if len(own) >= count]


def _takes_all(chosen: Sequence[Sequence[int]], photos: Sequence[Any]) -> bool:
    cameras = {photos[own[0]].camera for own in chosen}
    return sum(photo.camera in cameras for photo in photos) == sum(map(len, chosen))


def _without_postprocessing(extractor: Extractor) -> Extractor:
    plain = copy.copy(extractor)
    plain.settings = replace(extractor.settings, postprocess=False)
    return plain


def _check_folder(folder: Index, request: Request) -> None:
    """Refuse the settings that these fingerprints were not made with, and cannot be given now."""
    if unnamed := [sample for sample in folder.samples if not sample.camera]:
        raise InputError(
            f"{folder.path / INDEX}: {unnamed[0].path} has no camera. Fill in that column, or extract from a "
            "folder with one sub-folder a camera."
        )
    at_any_time = ("crop", "preset")
    made = {name: folder.setting(name) for name in request.settings if name not in at_any_time}
    asked = {name: request.settings[name] for name in made}
    if request.bursts:
        made["bursts"], asked["bursts"] = folder.bursts, True
    if request.blocks and folder.blocks:
        made["blocks"], asked["blocks"] = folder.blocks, request.blocks
    if request.storage not in (None, "bits"):
        made["storage"], asked["storage"] = folder.storage, request.storage
    if request.models and not folder.extractor and request.against is None:
        made["model"], asked["model"] = None, request.models[0]
    cause = "" if folder.extractor else "It is from another program, which recorded no settings. "
    require_same(folder.path, made, asked, f"{cause}Leave that out, or evaluate the photos.")


def _require_comparable(one: Index, other: Index) -> None:
    recipes = [recipe_of(f.extractor, f.path) | {"blocks": f.blocks} for f in (one, other) if f.extractor]
    if len(recipes) == 2:
        require_same(one.path, recipes[0], recipes[1], f"Extract it in the same way as {other.path}.")
