"""From a folder or manifest of photos to a fingerprint folder."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from necf_jax.arguments import plain_arguments
from necf_jax.errors import InputError
from necf_jax.extraction.extract_pass import fill_folders
from necf_jax.extraction.extractor import Extractor
from necf_jax.extraction.folder import FingerprintFolder, is_fingerprint_folder
from necf_jax.extraction.folder_writer import FolderWriter, Layout, PhotoGroup
from necf_jax.extraction.shots import repeat_warnings
from necf_jax.log import get_logger
from necf_jax.ops.blocks import BlockFilter
from necf_jax.photos.entries import Entry
from necf_jax.photos.faults import WORK_KEPT, settle_faults
from necf_jax.photos.listing import Photos, list_photos, name_of
from necf_jax.runtime.hosts import distributed_mode, is_primary, together, warn_of_idle_gpus
from necf_jax.runtime.memory import SMALLER_PHOTOS, memory_advice
from necf_jax.storage import Place, StrPath, as_place

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)


@plain_arguments
@memory_advice(SMALLER_PHOTOS)
def extract(
    photos: Photos,
    out: StrPath,
    extractor: "Extractor | StrPath | Model | None" = None,
    *,
    bursts: bool = False,
    blocks: BlockFilter | None = None,
    storage: str = "float32",
    skip_bad: bool = False,
    distributed: bool = False,
) -> Place:
    """Write a fingerprint of each photo to the folder `out`, and return that folder.

    A second call makes only what is missing or has changed.

    Args:
        photos: a folder, a manifest, one photo, a list of those, or a dict of each camera's photos.
        out: the fingerprint folder, on a disk or in a bucket.
        extractor: an `Extractor`, or just its model.
        bursts: write one fingerprint for each burst, in place of one for each photo.
        blocks: weight each block of a fingerprint by its brightness.
        storage: `"float32"`, `"float16"`, or `"bits"` for the signs alone.
        skip_bad: leave out photos that cannot be read. Without it they raise `InputError`, after all others
            are done.
        distributed: share the photos among the hosts of `jax.distributed`, which must all make this call.
    """
    with distributed_mode(distributed):
        with together():
            place, layout = as_place(out), Layout(storage, bursts, blocks)
            if is_fingerprint_folder(photos):
                raise InputError(f"{photos}: holds fingerprints, not photos. Pass it to `evaluate()`.")
            if not isinstance(extractor, Extractor):
                extractor = Extractor("default" if extractor is None else extractor)
            groups = group_photos(list_photos(photos, need_cameras=False), bursts, name_of(photos))
        warn_of_idle_gpus()
        with FolderWriter.opened(place, extractor, layout, groups) as writer:
            faults = fill_folders(writer.extractor, [writer])
            folder = writer.close(faults)
        with together():
            if is_primary():
                _describe(folder)
    settle_faults(faults.values(), WORK_KEPT, skip_bad=skip_bad, any_good=bool(folder.samples))
    return folder.path


def group_photos(entries: Sequence[Entry], bursts: bool, source: StrPath) -> list[PhotoGroup]:
    """Each photo alone, or with `bursts` together with the others of its burst."""
    if not bursts:
        return [(entry,) for entry in entries]
    groups: dict[str | int, list[Entry]] = defaultdict(list)
    for position, entry in enumerate(entries):
        groups[entry.burst or position].append(entry)
    if len(groups) == len(entries):
        logger.warning(
            "%s: has no bursts to integrate. Give each a folder named burst…, or one sample_id.",
            source,
        )
    return [tuple(group) for group in groups.values()]


def _describe(folder: FingerprintFolder) -> None:
    for warning in repeat_warnings(folder.samples):
        logger.warning("%s", warning)
    samples = folder.samples[::-1]
    sizes = {array.shape: s.path for array, s in zip(folder.arrays(samples), samples, strict=True)}
    if len(sizes) > 1:
        examples = "; ".join(f"{w}×{h}: {path}" for (h, w), path in list(sizes.items())[:4])
        logger.warning(
            "The fingerprints have %d sizes (%s). Comparing them all needs `crop=%d` or less.",
            len(sizes), examples, min(map(min, sizes)),
        )  # fmt: skip
    if folder.samples:
        methods = " and ".join(sorted({sample.method for sample in folder.samples}))
        logger.info("%d fingerprints by %s.", len(folder.samples), methods)
