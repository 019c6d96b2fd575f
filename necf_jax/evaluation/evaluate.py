"""How well fingerprints tell cameras apart: from photos or a fingerprint folder to a report."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from necf_jax.errors import SMALLER_PHOTOS, InputError, memory_advice, plain_arguments
from necf_jax.evaluation.checks import OVERLAY, overlay_notes, sample_notes
from necf_jax.evaluation.protocol import Experiment
from necf_jax.evaluation.report import render, thumbnails_of
from necf_jax.evaluation.report_folder import METRICS, claim, publish, write_scores
from necf_jax.evaluation.resizing import Resampling, Resamplings, find_resized, with_resamplings
from necf_jax.evaluation.robustness import Degradation, Degrade, degradations_of
from necf_jax.evaluation.sources import Request, Sources, Variant
from necf_jax.evaluation.summary import FALSE_ACCEPT_RATES, Figures, Summary, differences, summarise
from necf_jax.evaluation.turns import Turns, find_turns, turns_by_shape, with_turns
from necf_jax.extraction.folder import SCRATCH, WORK
from necf_jax.extraction.folder_writer import recipe_key
from necf_jax.extraction.stores import Shape
from necf_jax.log import get_logger
from necf_jax.matching.matrix import similarity_matrix
from necf_jax.ops.blocks import BlockFilter
from necf_jax.photos.entries import PLATFORM
from necf_jax.photos.listing import Photos, name_of
from necf_jax.runtime.compilation import enable_compilation_cache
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
from necf_jax.storage import Place, StrPath, as_place, remove_tree
from necf_jax.storage.tables import column_name

if TYPE_CHECKING:
    from necf_jax.models.model import Model

logger = get_logger(__name__)

T = TypeVar("T")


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
    by: str | Iterable[str] = (),
    false_accept_rate: float | Iterable[float] = (),
    degrade: Degrade = False,
    thumbnails: bool = False,
    skip_bad: bool = False,
    distributed: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Write `metrics.json`, `report.html` and the scores to the folder `out`, and return the metrics.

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
        by: columns of the manifest. The queries with each value of one get figures of their own.
        false_accept_rate: further rates at which to give the threshold and the true-accept rate.
        degrade: also measure with degraded queries. Give True, some of `"jpeg"`, `"resize"` and `"crop"`, or
            their strengths, such as `{"jpeg": [90, 70], "resize": 0.5}`.
        thumbnails: show the photos of the worst pairs on the page.
        skip_bad: list photos that cannot be read in the report, and do not raise `InputError`.
        distributed: share the work among the hosts of `jax.distributed`, which must all make this call.
        **settings: keywords of `Extractor`. Unless `postprocess` is given, photos are measured both ways.

    >>> evaluate("photos", "report", postprocess=True)["eer"]
    0.0
    """
    if register is not None and register < 2:
        raise InputError(f"`register={register}`: one photo is always measured. Give 2 or more.")
    with distributed_mode(distributed), unwinding_at_sigterm(), ExitStack() as stack:
        with together():
            request = Request(
                source, against, _listed(models or ()), register, bursts, blocks, storage, correct_turns,
                skip_bad, settings, degradations_of(degrade),
            )  # fmt: skip
            folder, sources = as_place(out), Sources(request)
            evaluation = _Evaluation(sources, folder / WORK, _rates(false_accept_rate), _columns(by, sources))
        enable_compilation_cache()
        require_agreement(sources.summary_for_hosts(), "sources or settings")
        warn_of_idle_gpus()
        on_first_host(claim, folder, stack)

        def write(metrics: Figures, summaries: list[Summary]) -> None:
            pictures = thumbnails_of(metrics, sources.photos.values()) if thumbnails else {}
            publish(folder, metrics, render(metrics, summaries, pictures))

        try:
            on_first_host(write, *evaluation.run())
        except BaseException:
            with suppress(Exception):  # The first failure is the one to report.
                sources.keep_work()
            raise
        return gather(METRICS.record(METRICS.read(folder)) if is_primary() else None)[0]


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _rates(given: float | Iterable[float]) -> list[str]:
    """The false-accept rates as keys of metrics.json, the highest first."""
    for rate in (rates := _listed(given)):
        if not (isinstance(rate, Real) and 0 < float(rate) < 1):
            raise InputError(f"A false-accept rate of {rate!r} is not between 0 and 1. Try 1e-5.")
    return sorted({*FALSE_ACCEPT_RATES, *(f"{rate:g}" for rate in rates)}, key=float, reverse=True)


def _columns(by: str | Iterable[str], sources: Sources) -> list[str]:
    """The columns to group the queries by. Platforms always are."""
    known, asked = ["camera", "camera_model", "flat", *sources.columns], list(map(column_name, _listed(by)))
    if unknown := [name for name in asked if name not in known]:
        raise InputError(
            f"`by={unknown[0]}`: the queries have no such column. Choose from {', '.join(known)}, or add it "
            "to their manifest."
        )
    return list(dict.fromkeys([*asked, *(name for name in known if name == PLATFORM)]))


class _Evaluation:
    """For each model and post-processing in turn: fingerprints, matrix, checks, figures."""

    def __init__(self, sources: Sources, work: Place, rates: Sequence[str], by: Sequence[str]) -> None:
        self.sources, self.request, self.work, self.rates, self.by = sources, sources.request, work, rates, by
        self.similarity, self.as_authors = sources.similarity(), sources.follows_authors()
        self.correct_turns = self.request.correct_turns and not self.as_authors
        self.results: list[tuple[Figures, Summary]] = []
        self.notes: list[str] = []
        # These are found for the first variant and used for all, so that their results are comparable.
        self.resamplings: Resamplings = {}
        self.turns: Turns = {}

    def run(self) -> tuple[Figures, list[Summary]]:
        """The content of metrics.json, and the summary of each of its results."""
        for number, variant in enumerate(self.sources.variants(self.work), 1):
            name = "ncc" if number == 1 else f"ncc-{number}"
            is_new_model = (
                number == 1
                or variant.queries.index.setting("postprocess")
                or "postprocess" in self.request.settings
            )
            experiment = self._searched(variant) if number == 1 else self._compared(self._aligned(variant))
            self.notes += sample_notes(
                experiment, self.request.register, one_source=self.request.against is None
            )
            if is_new_model and not any(note.startswith(OVERLAY) for note in self.notes):
                self.notes += overlay_notes(experiment)
            self._record(experiment, name)
            aligned, shape = experiment.variant, experiment.matrix.shape
            del experiment  # So that two matrices are never held.
            for degradation in self.request.degradations if is_new_model else ():
                self._record_degraded(variant, aligned, shape, degradation, f"{name}-{degradation}")

        self.results.sort(key=lambda result: result[0]["degradation"] is not None)
        rows, summaries = [row for row, _ in self.results], [summary for _, summary in self.results]
        notes = list(dict.fromkeys(self.notes))
        for note in notes if is_primary() else ():
            logger.warning("%s", note)
        queries = variant.queries.index
        protocol = {
            "source": name_of(self.request.source),
            "against": None if self.request.against is None else name_of(self.request.against),
            "pairs": "every entry" if self.as_authors else "separate shots",
            "mean_removed": self.similarity.centre,
            "correct_turns": self.correct_turns,
            "storage": "bits" if self.similarity.bits else queries.storage,
            "bursts": queries.bursts,
            "blocks": self.similarity.blocks and asdict(self.similarity.blocks),
        }
        skipped = {item["path"]: item for side in variant.sides for item in side.index.skipped}
        return {
            **summaries[0].figures,
            "protocol": protocol,
            "results": rows,
            "differences": list(differences(rows, summaries)),
            "notes": notes,
            "skipped": list(skipped.values()),
        }, summaries

    def _searched(self, variant: Variant) -> Experiment:
        """The first variant's matrix, once its resized and turned photos are found and aligned."""
        if not self.as_authors:
            self.resamplings, self.notes = find_resized(variant)
        variant = with_resamplings(variant, self.resamplings, self.work / SCRATCH / "resized")
        if self.correct_turns:
            self.turns = turns_by_shape(variant, self.similarity)
        experiment = self._compared(with_turns(variant, self.turns, self.work / SCRATCH))
        if self.correct_turns:
            needed, notes = find_turns(experiment, self.turns)
            self.notes += notes
            if needed != self.turns:
                del experiment
                self.turns = needed
                experiment = self._compared(with_turns(variant, needed, self.work / SCRATCH))
        return experiment

    def _aligned(self, variant: Variant, scratch: Place | None = None, first: int = 0) -> Variant:
        """As the first variant was. It may have only the fingerprints from the index `first` on."""

        def own(changes: Mapping[int, T]) -> dict[int, T]:
            return {place - first: change for place, change in changes.items() if place >= first}

        scratch = scratch or self.work / SCRATCH
        return with_turns(
            with_resamplings(variant, own(self.resamplings), scratch / "resized"), own(self.turns), scratch
        )

    def _compared(self, variant: Variant, shape: Shape | None = None) -> Experiment:
        matrix = similarity_matrix(variant.stored, self.similarity, variant.reference_count, shape)
        return Experiment(variant, self.similarity, matrix, every_entry=self.as_authors)

    def _record_degraded(
        self, plain: Variant, aligned: Variant, shape: Shape, degradation: Degradation, name: str
    ) -> None:
        """Extract the degraded queries, give them their originals' grid, and align them as those were."""
        assert plain.extractor is not None
        folder = self.work / f"{degradation}-{recipe_key(plain.extractor, self.sources.layout)}"
        copies = Variant(self.sources.degraded(plain.extractor, degradation, folder))
        shapes = plain.queries.shapes(plain.queries.index.samples) if degradation.kind != "jpeg" else []
        undoing = {place: Resampling(one, degradation.original_box(one)) for place, one in enumerate(shapes)}
        copies = self._aligned(
            with_resamplings(copies, undoing, folder / "restored"), folder, plain.reference_count or 0
        )
        variant = replace(aligned, references=aligned.references or aligned.queries, queries=copies.queries)
        shape = degradation.size(shape) if degradation.kind == "crop" else shape
        self._record(self._compared(variant, shape), name, degradation)
        on_first_host(remove_tree, folder)

    def _record(self, experiment: Experiment, name: str, degradation: Degradation | None = None) -> None:
        """Keep the figures for single photos and, if asked, for registered cameras, and save their scores."""
        index, (height, width) = experiment.variant.queries.index, experiment.matrix.shape
        for count in filter(None, (1, self.request.register)):
            try:
                pairs = experiment.pairs if count == 1 else experiment.registered_pairs(count)
                summary = summarise(pairs, self.rates, self.by)
            except InputError as error:
                raise InputError(f"{name_of(self.request.source)}: {error}") from error
            suffix = "-registered" * (count > 1)
            matrix, samples = f"{name}{suffix}.npy", f"samples{suffix}.csv"
            setup = {
                "model": Path(str((index.extractor or {}).get("model", ""))).name or None,
                "postprocess": index.setting("postprocess"),
                "register": count,
                "reference": None if count == 1 else "mle" if experiment.variant.registered else "mean",
                "degradation": degradation and asdict(degradation),
                "methods": sorted({sample.method for sample in index.samples} - {""}),
                "extractor": index.extractor,
                "height": height,
                "width": width,
                "matrix": matrix,
                "matrix_checksum": on_first_host(
                    write_scores, self.work, pairs, matrix, samples if name == "ncc" else None
                ),
                "samples": samples,
            }
            self.results.append((setup | summary.figures, summary))
