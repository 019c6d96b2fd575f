"""A folder of enrolled cameras that answers "which of them took this photo?"."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

from necf_jax.errors import InputError, memory_advice, plain_arguments
from necf_jax.extraction.extractor import Extractor, keep_model, kept_model
from necf_jax.gallery import calibration
from necf_jax.gallery.admission import by_camera, camera_name
from necf_jax.gallery.answer import Answer, Identification, headline
from necf_jax.gallery.cache import FingerprintCache
from necf_jax.gallery.calibration import Calibration
from necf_jax.gallery.enrolment import Enroller, Enrolment
from necf_jax.gallery.owners import Owners
from necf_jax.gallery.page import Page, page_for
from necf_jax.gallery.search import GallerySearch, SearchOptions
from necf_jax.gallery.store import CALIBRATION, GALLERY, Camera, GalleryStore, read_recipe, writing
from necf_jax.gallery.thresholds import SharedCorrelation, SharedPatterns, calibrated_photos
from necf_jax.gallery.together import JointAnswer, PhotoSet
from necf_jax.log import get_logger, track
from necf_jax.matching.decision import DEFAULT_FALSE_ACCEPT_RATE
from necf_jax.matching.query import Query
from necf_jax.ops.blocks import BlockFilter
from necf_jax.photos.decode import photo_or_fault, raise_or_skip, read_photo
from necf_jax.photos.entries import PhotoLike
from necf_jax.photos.listing import Photos, list_photos
from necf_jax.photos.photo import Photo
from necf_jax.runtime.threads import prefetch
from necf_jax.storage import StrPath, local_path, require_same

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)

SMALLER_GALLERY = "A gallery that is made with a `crop`, such as 1024, takes far less"


class _Snapshot(NamedTuple):
    """The gallery when a search begins. A writer may change the folder meanwhile."""

    cameras: list[Camera]
    calibrated: bool
    correlation_for: Callable[..., SharedCorrelation]
    """`SharedPatterns.correlation_for`, given those cameras and the calibration."""


class Gallery:
    """Cameras' fingerprints, kept in `folder` for its owner alone. The first enrolment creates it.

    That also fixes the model and settings. Later they may be left out, and are refused if they differ. The
    gallery keeps a copy of a model of your own, so its file may move and its run may train on.

    Args:
        folder: where the gallery is, or a new or empty folder.
        model: as for `Extractor`.
        blocks: compare block by block, weighted by luminance.
        bits: keep and compare only the fingerprints' signs.
        **settings: those of `Extractor`, such as `crop` and `half`.

    >>> gallery = Gallery("cameras")
    >>> [enrolment.camera for enrolment in gallery.enroll("photos")]
    ['alice', 'bob', 'carol', 'dave']
    >>> gallery.identify("unknown.dng").camera
    'bob'
    """

    @plain_arguments
    def __init__(
        self,
        folder: StrPath,
        model: "StrPath | Model | None" = None,
        *,
        blocks: BlockFilter | None = None,
        bits: bool | None = None,
        **settings: Any,
    ) -> None:
        self.folder = local_path(folder, "a gallery")
        self._model, self._settings = model, settings
        self._asked = {"blocks": asdict(blocks) if blocks else None, "bits": bits}
        if settings.get("preset"):
            raise InputError("A preset is for reproducing a benchmark, not for a gallery. Leave it out.")
        recipe = read_recipe(self.folder)
        if recipe and (model is not None or settings or blocks or bits is not None):
            self._require_same(recipe)

    def __repr__(self) -> str:
        return f"Gallery({str(self.folder)!r})"

    @plain_arguments
    @memory_advice(SMALLER_GALLERY)
    def enroll(self, photos: Photos, camera: str | None = None, *, skip_bad: bool = False) -> list[Enrolment]:
        """Add photos to `camera`, or to the cameras that their folders, manifests or dict name.

        Each camera takes all of its new photos or, if one cannot be used and `skip_bad` is off, none. The
        other cameras are enrolled before that is raised. Photos are turned and aligned to fit each
        other, and one that shows that it does not belong is left out with a warning.
        """
        given, repeats = by_camera(photos, camera)
        extractor, results, failures = self._extractor, [], []
        with writing(self.folder):
            if recipe := read_recipe(self.folder):  # Another writer may have just created it.
                self._require_same(recipe)
            known = self._before_change()
            owners = Owners(known.values(), self._search, self._query)
            is_kept = False
            for name, entries in given.items():
                enroller = Enroller(name, self._store, extractor, self._blocks, owners)
                try:
                    self._store.require_undamaged(name)
                    results.append(enroller.add(entries, known.get(name), skip_bad=skip_bad))
                    results[-1].repeated += [entry.path for entry in repeats[name]]
                except InputError as error:
                    failures.append(str(error))
                is_kept = is_kept or self._keep_model()
        if CALIBRATION.is_in(self.folder) and any(result.added for result in results):
            logger.warning(
                "The calibration has not seen these photos, so their cameras' thresholds rise to allow for "
                "them. Calibrate again to lower those."
            )
        if failures:
            done = f"\nThe other {len(results)} cameras were enrolled." if results else ""
            raise InputError("\n".join(failures) + done)
        return results

    @plain_arguments
    @memory_advice(f"Pass `aligned_only=True`. {SMALLER_GALLERY}")
    def identify(
        self,
        photo: PhotoLike | Photo,
        *,
        false_accept_rate: float = DEFAULT_FALSE_ACCEPT_RATE,
        top: int = 5,
        aligned_only: bool = False,
        exhaustive: bool = False,
        thorough: bool = False,
        out: StrPath | Page | None = None,
    ) -> Answer:
        """The enrolled camera that took `photo`, if any, with the scores of the `top` best.

        Args:
            photo: a path, an array, bytes or a binary file object.
            false_accept_rate: how often a photo from no enrolled camera may be given one.
            aligned_only: try only cameras of the photo's size, and no warp, crop or resizing.
            exhaustive: correlate with every camera, without a shortlist by bits, and try warps on all.
            thorough: search for crops and digital zooms even where that takes minutes.
            out: write a page that shows the evidence to this HTML file, or to report.html in this folder.
        """
        options = SearchOptions(false_accept_rate, top, aligned_only, exhaustive, thorough)
        snapshot = self._snapshot()
        with page_for(out) as page:
            photo = photo if isinstance(photo, Photo) else read_photo(photo)
            return self._identified(photo, options, snapshot, page)[1]

    @plain_arguments
    @memory_advice(f"Pass `aligned_only=True`. {SMALLER_GALLERY}")
    def identify_together(
        self,
        photos: Photos,
        *,
        false_accept_rate: float = DEFAULT_FALSE_ACCEPT_RATE,
        top: int = 5,
        aligned_only: bool = False,
        exhaustive: bool = False,
        thorough: bool = False,
        skip_bad: bool = False,
        out: StrPath | Page | None = None,
    ) -> JointAnswer:
        """One answer for photos that are known to be from one camera, from their joint evidence.

        They may differ in size and turn. One photo that matches cannot name the others. Unless `skip_bad`,
        one that cannot be read raises `InputError`. The other arguments are those of `identify`.
        """
        options = SearchOptions(false_accept_rate, top, aligned_only, exhaustive, thorough)
        snapshot, paths = self._snapshot(), [entry.path for entry in list_photos(photos, need_cameras=False)]
        together, faults = PhotoSet(self._search, self._query, snapshot.correlation_for), []
        with page_for(out) as page:
            for photo in track(prefetch(photo_or_fault, paths), "Identifying", len(paths)):
                if isinstance(photo, str):
                    faults.append(photo)
                elif skip_bad or not faults:
                    together.add(*self._identified(photo, options, snapshot, page))
            raise_or_skip(
                faults, "No answer was given.", skip_bad=skip_bad, any_good=len(faults) < len(paths)
            )
            answer = together.answer()
            if page:
                page.add_together(answer)
        return answer

    def cameras(self) -> list[Camera]:
        """The enrolled cameras, by name. One whose file is damaged is named in a warning, and left out."""
        cameras = self._cameras()
        for damage in self._store.damaged.values():
            logger.warning("left out %s", damage)
        return cameras

    @plain_arguments
    def remove(self, camera: str, photos: Photos | None = None) -> None:
        """Delete a camera's fingerprint or, given some of its `photos`, take only those out of it."""
        self._require_gallery()
        name = camera_name(camera)
        with writing(self.folder):
            found = self._before_change().get(name)
            if photos is None:
                self._store.remove(name)
            elif found:
                paths = [entry.path for entry in list_photos(photos, need_cameras=False)]
                Enroller(name, self._store, self._extractor, self._blocks).remove(paths, found)
            else:
                self._store.require_undamaged(name)
                raise self._store.unknown(name)

    @memory_advice(SMALLER_GALLERY)
    def calibrate(self, photos: Photos, *, skip_bad: bool = False) -> Calibration:
        """Set the thresholds by how these photos score against the cameras that did not take them.

        A photo whose folder or manifest names no enrolled camera is taken to be from none of them.
        """
        cameras, entries = self.cameras(), list_photos(photos, need_cameras=False)
        entries = [replace(one, camera=one.camera and camera_name(one.camera)) for one in entries]
        scores = list(calibration.impostor_scores(entries, cameras, self._search, self._query, skip_bad))
        result = calibration.fit(scores)
        with writing(self.folder):
            CALIBRATION.write(self.folder, calibration.record(scores, result, cameras))
            self._keep_model()
        return result

    @cached_property
    def _extractor(self) -> Extractor:
        recipe = read_recipe(self.folder)
        if recipe is None:
            return Extractor("default" if self._model is None else self._model, **self._settings)
        record = recipe["extractor"]
        model = kept_model(self.folder, record, self._model)
        if not self._settings:
            return Extractor.from_record(record, model, self.folder)
        return Extractor(model or record["model"], **record["settings"] | self._settings).continuing(record)

    @cached_property
    def _store(self) -> GalleryStore:
        recipe = read_recipe(self.folder) or {
            "extractor": self._extractor.record(),
            "blocks": self._asked["blocks"],
            "bits": bool(self._asked["bits"]),
        }
        return GalleryStore(self.folder, recipe)

    @cached_property
    def _blocks(self) -> BlockFilter | None:
        fields = self._store.recipe["blocks"]
        return BlockFilter(**fields) if fields else None

    @cached_property
    def _search(self) -> GallerySearch:
        return GallerySearch(FingerprintCache(self._store, self._extractor), self._blocks)

    @cached_property
    def _shared_patterns(self) -> SharedPatterns:
        return SharedPatterns(self._search.cache)

    def _snapshot(self) -> _Snapshot:
        cameras = self._cameras()
        record = CALIBRATION.read(self.folder) if CALIBRATION.is_in(self.folder) else None
        correlation_for = partial(self._shared_patterns.correlation_for, cameras=cameras, calibration=record)
        return _Snapshot(cameras, record is not None, correlation_for)

    def _identified(
        self, photo: Photo, options: SearchOptions, snapshot: _Snapshot, page: Page | None
    ) -> tuple[Identification, Answer]:
        if photo.pixels.shape[:2] != photo.full_shape:
            raise InputError(f"{photo.path}: was read with a crop. Give the whole photo, or its path.")
        query = self._query(photo)
        correlation_for = partial(snapshot.correlation_for, portrait_mode=query.tags.portrait_mode)
        identification = Identification(query, snapshot.cameras, self._search, options, correlation_for)
        damaged = list(self._store.damaged.values())
        answer = identification.answer(calibrated=snapshot.calibrated, damaged=damaged)
        if page:
            page.add(identification, answer, f"{answer.path}: {headline(answer)}", [answer.path])
        return identification, answer

    def _query(self, photo: Photo) -> Query:
        return Query(photo, self._extractor, bits=self._store.recipe["bits"])

    def _cameras(self) -> list[Camera]:
        self._require_gallery()
        return self._store.cameras()

    def _before_change(self) -> dict[str, Camera]:
        """The cameras by name, once what a killed writer or an earlier release left has been put in order."""
        cameras = self._store.cameras()
        self._store.drop_stale_sums(cameras)
        with suppress(InputError):  # `identify` reports a damaged one.
            if CALIBRATION.is_in(self.folder) and "photos" not in (record := CALIBRATION.read(self.folder)):
                CALIBRATION.write(self.folder, {**record, "photos": calibrated_photos(cameras)})
        return {camera.name: camera for camera in cameras}

    def _keep_model(self) -> bool:
        """False until a camera has made the folder a gallery."""
        if exists := GALLERY.is_in(self.folder):
            keep_model(self._extractor, self.folder)
        return exists

    def _require_gallery(self) -> None:
        if read_recipe(self.folder) is None:
            raise InputError(
                f"{self.folder}: is not a gallery. Check the path, or enrol a camera there first."
            )

    def _require_same(self, recipe: dict[str, Any]) -> None:
        self._extractor.require_same(recipe["extractor"], self.folder)
        ours = {
            name: self._store.recipe[name] if asked is None else asked for name, asked in self._asked.items()
        }
        require_same(self.folder, {name: recipe[name] for name in ours}, ours)
