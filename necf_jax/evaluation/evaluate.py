"""How well fingerprints tell cameras apart: from photos or a fingerprint folder to a report."""

import re
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from necf_jax.errors import SMALLER_PHOTOS, InputError, memory_advice, plain_arguments
from necf_jax.evaluation.checks import OVERLAY
from necf_jax.evaluation.protocol import Result
from necf_jax.evaluation.report import render
from necf_jax.evaluation.sources import Request, Sources
from necf_jax.evaluation.turns import Orientation
from necf_jax.extraction.folder import FINGERPRINTS
from necf_jax.log import get_logger
from necf_jax.ops.blocks import BlockFilter
from necf_jax.photos.listing import Photos, name_of
from necf_jax.runtime.devices import enable_compilation_cache
from necf_jax.runtime.hosts import (
    distributed_mode,
    gather,
    is_primary,
    require_agreement,
    together,
    warn_of_idle_gpus,
)
from necf_jax.runtime.signals import unwinding_at_sigterm
from necf_jax.storage import Format, Place, StrPath, as_place, atomic_write, remove_tree, sole_writer
from necf_jax.storage.arrays import write_npy

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)

MARKER, METRICS = Format("report", ".necf-report.json"), Format("report", "metrics.json")
PAGE, WORK, TURNED = "report.html", "unfinished", "turned"
MATRIX_NAME = re.compile(r"ncc(-\d+)?\.npy")


@plain_arguments
@memory_advice(f"{SMALLER_PHOTOS}. For a large matrix, `storage='bits'` takes least")
def evaluate(
    source: Photos,
    out: StrPath,
    *,
    models: "StrPath | Model | Iterable[StrPath | Model]" = (),
    against: Photos | None = None,
    register: int | None = None,
    bursts: bool = False,
    blocks: BlockFilter | None = None,
    storage: str | None = None,
    skip_bad: bool = False,
    distributed: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Write `metrics.json`, `ncc.npy` and `report.html` to the folder `out`, and return the metrics.

    Args:
        source: photos, as a folder with one sub-folder a camera, a manifest, or a dict of each camera's
            photos; or a fingerprint folder.
        models: to compare on the photos; `"default"` if none. The first one's figures head the report.
        against: other photos or fingerprints to serve as the references, for a rectangular matrix.
        register: also measure with each camera registered from this many photos.
        bursts: make one fingerprint of each burst, in place of one of each photo.
        blocks: compare block by block, weighted by brightness.
        storage: compare the fingerprints as `"float32"`, `"float16"` or `"bits"`.
        skip_bad: list photos that cannot be read in the report, and do not raise `InputError`.
        distributed: share the work among the hosts of `jax.distributed`, which must all make this call.
        **settings: keywords of `Extractor`. Unless `postprocess` is given, photos are measured both ways.

    >>> evaluate("photos", "report", postprocess=True)["eer"]
    0.0
    """
    if register is not None and register < 2:
        raise InputError(f"`register={register}`: one photo is always measured. Give 2 or more.")
    models = models or ()
    each: list[Any] = (
        list(models) if isinstance(models, Iterable) and not isinstance(models, str) else [models]
    )
    request = Request(source, against, each, register, bursts, blocks, storage, skip_bad, settings)
    with distributed_mode(distributed), unwinding_at_sigterm(), ExitStack() as stack:
        with together():
            folder, sources = as_place(out), Sources(request)
        enable_compilation_cache()
        require_agreement(sources.outline(), "sources or settings")
        warn_of_idle_gpus()
        with together():
            if is_primary():
                is_copy = not MARKER.is_in(folder) and _is_report(folder)  # It may lack its hidden files.
                if is_copy or not MARKER.claim(folder):
                    MARKER.write(folder, {})
                stack.enter_context(sole_writer(folder))
                (folder / WORK).mkdir(mode=0o700, exist_ok=True)
        try:
            results, metrics = _measure(sources, folder / WORK)
            with together():
                if is_primary():
                    _publish(folder, metrics, render(metrics, results))
        except BaseException:
            with suppress(Exception):  # The first failure is the one to report.
                sources.keep_work()
            raise
        return gather(METRICS.record(METRICS.read(folder)) if is_primary() else None)[0]


def _is_report(folder: Place) -> bool:
    with suppress(InputError):
        return METRICS.is_in(folder) and "results" in METRICS.read(folder)
    return False


def _measure(sources: Sources, work: Place) -> tuple[list[Result], dict[str, Any]]:
    request, similarity = sources.request, sources.similarity()
    results: list[Result] = []
    rows: list[dict[str, Any]] = []
    notes: list[str] = []
    orientation = Orientation(similarity, work / TURNED, follows_authors=sources.follows_authors())
    for number, variant in enumerate(sources.variants(work), 1):
        experiment = orientation.experiment(variant)
        try:
            found = [
                experiment.single(),
                *([experiment.multiple(request.register)] if request.register else []),
            ]
        except InputError as error:
            raise InputError(f"{name_of(request.source)}: {error}") from error
        name = "ncc.npy" if number == 1 else f"ncc-{number}.npy"
        with together():
            if is_primary():
                with atomic_write(work / name) as file:
                    write_npy(file, experiment.scores)
        results += found
        rows += [{**r.setup, "matrix": name if r is found[0] else None, **r.summary.figures} for r in found]
        # Once for each model, until one finds an overlay.
        look = number == 1 or bool(variant.queries.setting("postprocess"))
        look &= not any(note.startswith(OVERLAY) for note in notes)
        said = [*orientation.notes, *experiment.notes(request.register, overlays=look)]
        notes += [note for note in said if note not in notes]
        del experiment  # So that two matrices are never held.
    for note in notes if is_primary() else ():
        logger.warning("%s", note)
    sides = [side for side in (variant.references, variant.queries) if side]
    protocol = {
        "source": name_of(request.source),
        "against": None if request.against is None else name_of(request.against),
        "pairs": "every entry" if sources.follows_authors() else "separate shots",
        "mean_removed": similarity.centre,
        "storage": "bits" if similarity.bits else variant.queries.storage,
        "bursts": variant.queries.bursts,
        "blocks": similarity.blocks and asdict(similarity.blocks),
    }
    skipped = [item for side in sides for item in side.skipped]
    headline = results[0].summary.figures
    return results, {**headline, "protocol": protocol, "results": rows, "notes": notes, "skipped": skipped}


def _publish(folder: Place, metrics: dict[str, Any], page: str) -> None:
    """Replace the earlier report. `metrics.json` goes first and comes last, to never describe a mixture."""
    stale = []
    with suppress(InputError, KeyError, TypeError):
        stale = [str(row["matrix"]) for row in METRICS.read(folder)["results"]]
    for name in (METRICS.name, *filter(MATRIX_NAME.fullmatch, stale)):
        (folder / name).unlink(missing_ok=True)
    for name in filter(None, (row["matrix"] for row in metrics["results"])):
        (folder / WORK / name).replace(folder / name)
    with atomic_write(folder / PAGE) as file:
        file.write(page.encode("utf-8", "backslashreplace"))
    METRICS.write(folder, metrics)
    for made in (folder / WORK).iterdir():
        if made.name == TURNED or FINGERPRINTS.is_in(made):
            remove_tree(made)
    with suppress(OSError):
        (folder / WORK).rmdir()
