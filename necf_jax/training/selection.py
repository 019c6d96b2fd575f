"""Which of a run's validated weights it hands on."""

from collections.abc import Mapping

from necf_jax.training.checkpoints import Progress

Scores = Mapping[str, float]


def note_start(progress: Progress, scores: Scores) -> None:
    """The weights that are to be fine-tuned are the best until a checkpoint beats them."""
    progress.start_scores, progress.behind = dict(scores), False
    progress.best_step, progress.best_score = 0, _rank(scores)


def note_checkpoint(progress: Progress, scores: Scores) -> None:
    """Record a checkpoint's verdict. Without scores, as when a run is stopped, the last one stands."""
    if not scores:
        progress.behind = progress.behind or (progress.start_scores is not None and progress.best_step == 0)
        return
    progress.behind = progress.start_scores is not None and not beats(scores, progress.start_scores)
    unrivalled = progress.best_score is None or progress.best_step == 0
    if not progress.behind and (unrivalled or _rank(scores) < (progress.best_score or [])):
        progress.best_step, progress.best_score = progress.step, _rank(scores)


def beats(scores: Scores, start: Scores) -> bool:
    """The EER of a few crops is coarse, and often 0, so the separation has to rise too."""
    if "validation_eer" not in start:
        return scores["validation_loss"] < start["validation_loss"]
    return (
        scores["validation_eer"] <= start["validation_eer"]
        and scores["validation_separation"] > start["validation_separation"]
    )


def _rank(scores: Scores) -> list[float]:
    return [scores[key] for key in ("validation_eer", "validation_loss") if key in scores]
