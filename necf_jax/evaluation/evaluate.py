"""How well fingerprints tell cameras apart: from photos or a fingerprint folder to a report."""

import re
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from necf_jax.errors import SMALLER_PHOTOS, InputError, memory_advice, plain_arguments
from necf_jax.evaluation.checks import OVERLAY, overlay_notes, sample_notes
from necf_jax.evaluation.protocol import Experiment
from necf_jax.evaluation.report import render
from necf_jax.evaluation.sources import Request, Sources, Variant
from necf_jax.evaluation.summary import Result, results_of
from necf_jax.evaluation.turns import Turns, find_turns, turns_by_shape, with_turns
from necf_jax.extraction.folder import FINGERPRINTS
from necf_jax.log import get_logger
from necf_jax.matching.matrix import similarity_matrix
from necf_jax.ops.blocks import BlockFilter
from necf_jax.photos.listing import Photos, name_of
from necf_jax.runtime.devices import enable_compilation_cache
from necf_jax.runtime.hosts import (
    distributed_mode,
    gather,
    is_primary,
    on_first_host,
    require_agreement,
    together,
    warn_of_idle_gpus,
)
from necf_jax.runtime.signals import unwinding_at_sigterm
from necf_jax.storage import Format, Place, StrPath, as_place, atomic_write, remove_tree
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
    correct_turns: bool = True,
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
        correct_turns: turn each photo that is stored turned so that it fits its camera's others. This uses
            the labels. With False, or the authors' preset, photos are compared as they are stored.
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
    request = Request(
        source, against, each, register, bursts, blocks, storage, correct_turns, skip_bad, settings
    )
    with distributed_mode(distributed), unwinding_at_sigterm(), ExitStack() as stack:
        with together():
            folder, sources = as_place(out), Sources(request)
        enable_compilation_cache()
        require_agreement(sources.summary_for_hosts(), "sources or settings")
        warn_of_idle_gpus()
        on_first_host(_claim, folder, stack)
        try:
            results, metrics = _measure(sources, folder / WORK)
            on_first_host(_publish, folder, results, metrics)
        except BaseException:
            with suppress(Exception):  # The first failure is the one to report.
                sources.keep_work()
            raise
        return gather(METRICS.record(METRICS.read(folder)) if is_primary() else None)[0]


def _claim(folder: Place, stack: ExitStack) -> None:
    """Be the only writer of the report's folder until `stack` closes."""
    if not MARKER.is_in(folder) and _is_report(folder):  # A copy may lack the hidden files.
        MARKER.write(folder, {})
    if not stack.enter_context(MARKER.claimed(folder)):
        MARKER.write(folder, {})
    (folder / WORK).mkdir(mode=0o700, exist_ok=True)


def _is_report(folder: Place) -> bool:
    with suppress(InputError):
        return METRICS.is_in(folder) and "results" in METRICS.read(folder)
    return False


def _measure(sources: Sources, work: Place) -> tuple[list[Result], dict[str, Any]]:
    """For each model and post-processing in turn: fingerprints, matrix, checks, figures."""
    request, similarity, as_authors = sources.request, sources.similarity(), sources.follows_authors()
    correct_turns = request.correct_turns and not as_authors
    results: list[Result] = []
    rows: list[dict[str, Any]] = []
    notes: list[str] = []
    turns: Turns = {}  # Found for the first variant and used for all, so that their results are comparable.

    def compare(variant: Variant) -> Experiment:
        variant = with_turns(variant, turns, work / TURNED)
        matrix = similarity_matrix(variant.stored, similarity, variant.reference_count)
        return Experiment(variant, similarity, matrix, every_entry=as_authors)

    for number, variant in enumerate(sources.variants(work), 1):
        if search := correct_turns and number == 1:
            turns = turns_by_shape(variant, similarity)
        experiment = compare(variant)

        if search:
            needed, notes = find_turns(experiment, turns)
            if needed != turns:
                del experiment  # So that two matrices are never held.
                turns = needed
                experiment = compare(variant)
        notes += sample_notes(experiment, request.register)
        is_new_model = number == 1 or variant.queries.index.setting("postprocess")
        if is_new_model and not any(note.startswith(OVERLAY) for note in notes):
            notes += overlay_notes(experiment)

        try:
            found = results_of(experiment, request.register)
        except InputError as error:
            raise InputError(f"{name_of(request.source)}: {error}") from error
        name = "ncc.npy" if number == 1 else f"ncc-{number}.npy"
        on_first_host(_write_matrix, work / name, experiment.scores)
        results += found
        rows += [{**r.setup, "matrix": name if r is found[0] else None, **r.summary.figures} for r in found]
        del experiment

    notes = list(dict.fromkeys(notes))
    for note in notes if is_primary() else ():
        logger.warning("%s", note)
    queries = variant.queries.index
    protocol = {
        "source": name_of(request.source),
        "against": None if request.against is None else name_of(request.against),
        "pairs": "every entry" if as_authors else "separate shots",
        "mean_removed": similarity.centre,
        "correct_turns": correct_turns,
        "storage": "bits" if similarity.bits else queries.storage,
        "bursts": queries.bursts,
        "blocks": similarity.blocks and asdict(similarity.blocks),
    }
    skipped = [item for side in (variant.references, variant.queries) if side for item in side.index.skipped]
    headline = results[0].summary.figures
    return results, {**headline, "protocol": protocol, "results": rows, "notes": notes, "skipped": skipped}


def _write_matrix(path: Place, scores: np.ndarray) -> None:
    with atomic_write(path) as file:
        write_npy(file, scores)


def _publish(folder: Place, results: list[Result], metrics: dict[str, Any]) -> None:
    """Replace the earlier report. `metrics.json` goes first and comes last, to never describe a mixture."""
    page, stale = render(metrics, results), []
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
