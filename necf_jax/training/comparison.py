"""Several runs side by side: how their configs differ, their curves and their best scores."""

import json
import os
from collections.abc import Sequence
from html import escape
from itertools import cycle, product
from pathlib import Path
from typing import Any

from necf_jax.errors import InputError, printable
from necf_jax.storage import Place, StrPath, as_place, atomic_write, is_remote
from necf_jax.training.checkpoints import Progress, record_start, record_validation
from necf_jax.training.config import added_keys, flatten
from necf_jax.training.logs import METRICS, step_of
from necf_jax.training.plan import RUN, saved_progress

Fields = dict[str, Any]

MAIN_CURVES, STEPS_SHOWN = ("loss", "validation_eer"), 5
DASHES = ("solid", "dashed", "dotted")  # CSS and Matplotlib both know these names.
MARK = '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="generator" content="necf runs">'
HEAD = """<meta name="viewport" content="width=device-width, initial-scale=1"><title>Training runs</title>
<style>
  body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1.2rem; }
  table { border-collapse: collapse; margin: 1.5rem 0; display: block; overflow-x: auto; }
  td { padding: .25rem 2rem .25rem 0; border-bottom: 1px solid #e4e4e4; white-space: pre-wrap; }
  tr:first-child, figcaption { font-weight: bold; }
  nav { position: sticky; top: 0; background: #fff; padding: .6rem 0; }
  nav i { display: inline-block; width: 2rem; margin-right: .4rem; vertical-align: middle; }
  nav span { display: inline-block; margin-right: 1.5rem; }
  main { display: grid; grid-template-columns: repeat(auto-fill, minmax(20rem, 1fr)); gap: 1rem; }
  figure, img { margin: 0; width: 100%; }
</style><h1>Training runs</h1>"""


def compare_runs(runs: Sequence[StrPath] | StrPath, out: StrPath | None = None) -> dict[str, Any]:
    """Set training runs side by side, whether they have ended or not. No network is loaded.

    In the result, `runs` has each run under the shortest end of its path that tells it from the others. A run
    has its `folder`, `config` and last logged `step`; the `checkpoint_step`, `data` digest and `network` of
    its last checkpoint, or None; the `step` and scores of its `best` validation, if any; and its `curves`, as
    `{metric: [[step, value], ...]}`. `differences` is `{dotted config key: {run: value}}`.

    Args:
        runs: their folders or `gs://` addresses.
        out: a file for an HTML page, with a chart of each logged metric.
    """
    places = [as_place(run) for run in ([runs] if isinstance(runs, str | os.PathLike) else runs)]
    if not places:
        raise InputError("No run to compare. Give at least one run folder.")
    paths = {tuple(str(one if is_remote(one) else Path(one).resolve()).split("/")): one for one in places}
    depth = 1
    while len({path[-depth:] for path in paths}) < len(paths):
        depth += 1
    found = {"/".join(path[-depth:]): _read(place) for path, place in paths.items()}
    configs = {name: added_keys() | flatten(run["config"]) for name, run in found.items()}
    comparison = {"runs": found, "differences": _differing(configs)}
    if out is not None:
        _write_page(comparison, as_place(out))
    return comparison


def _read(folder: Place) -> Fields:
    if not RUN.is_in(folder):
        raise InputError(f"{folder}: is not a training run, since it has no {RUN.name}. Give a run's folder.")
    with RUN.reading(folder) as record:
        config = dict(record["config"])
    saved, log = saved_progress(folder), folder / METRICS
    lines = log.read_bytes().splitlines(keepends=True) if log.exists() else []
    # Replaying the validations finds the run's own best checkpoint, by the rule for fine-tuning too.
    replay, best, curves = Progress(config, {}, ""), {}, dict[str, list[list[float]]]()
    for metrics in (json.loads(line) for line in lines if step_of(line) < float("inf")):
        replay.step = metrics.pop("step")
        for key, value in metrics.items():
            curves.setdefault(key, []).append([replay.step, value])
        if "validation_loss" in metrics:
            (record_validation if replay.step else record_start)(replay, metrics)
            if replay.best_step == replay.step:
                best = {"step": replay.step, **metrics}
    return {
        "folder": str(folder), "config": config, "step": replay.step, "checkpoint_step": saved and saved.step,
        "data": saved and saved.data, "network": saved and saved.network, "best": best, "curves": curves,
    }  # fmt: skip


def _by_key(runs: dict[str, Fields]) -> dict[str, Fields]:
    """`{run: {key: value}}` as `{key: {run: value}}`."""
    keys = sorted({key for values in runs.values() for key in values})
    return {key: {name: values[key] for name, values in runs.items() if key in values} for key in keys}


def _differing(runs: dict[str, Fields]) -> dict[str, Fields]:
    def differ(values: list[Any]) -> bool:
        return values.count(values[0]) < len(runs)

    return {key: values for key, values in _by_key(runs).items() if differ(list(values.values()))}


def tables(comparison: Fields) -> list[list[list[str]]]:
    """The differences, the progress and the main curves as rows of text, with a column for each run."""
    runs, differences = comparison["runs"], comparison["differences"]
    # A fine-tuned run's network is not its config's. Only a checkpoint records that, and the data.
    trained = {
        name: {"(data)": run["data"][:12]} | flatten(run["network"], "(network) ")
        for name, run in runs.items()
        if run["data"]
    }
    differences = differences | {
        key: values
        for key, values in _differing(trained).items()
        if not values.items() <= differences.get(key.replace("(network) ", "model."), {}).items()  # A repeat.
    }
    progress = {"last step": {name: run["step"] for name, run in runs.items()}}
    progress["last checkpoint"] = {name: run["checkpoint_step"] or "–" for name, run in runs.items()}
    best = _by_key({name: run["best"] for name, run in runs.items()})
    progress["best step"] = best.pop("step", {})
    progress |= {f"  {key}": {name: f"{x:.4g}" for name, x in values.items()} for key, values in best.items()}
    samples = {}
    for key in MAIN_CURVES:
        curves = {name: dict(run["curves"].get(key, ())) for name, run in runs.items()}
        steps = sorted({step for curve in curves.values() for step in curve})
        for step in (steps[i * (len(steps) - 1) // (STEPS_SHOWN - 1)] for i in range(STEPS_SHOWN) if steps):
            samples[f"{key} by step {step}"] = {
                name: f"{curve[max(at for at in curve if at <= step)]:.4g}"
                for name, curve in curves.items()
                if curve and min(curve) <= step <= runs[name]["step"]
            }

    def table(title: str, rows: dict[str, Fields]) -> list[list[str]]:
        body = [[key, *(str(row.get(name, "–")) or '""' for name in runs)] for key, row in rows.items()]
        return [list(map(printable, row)) for row in ([title, *runs], *body)]

    titled = {"Differences": differences, "Progress": progress, "Curves": samples}
    same = [[["The configs do not differ."]]] if len(runs) > 1 and not differences else []
    return same + [table(title, rows) for title, rows in titled.items() if rows]


def _write_page(comparison: Fields, out: Place) -> None:
    from matplotlib import rc_context

    from necf_jax.pages import LINE_COLOURS, STYLE, chart_address, new_axes

    if out.is_dir() or (out.exists() and not out.read_bytes().startswith(MARK.encode())):
        raise InputError(f"{out}: is not a page of runs, and is kept. Give `out` as a new .html file.")
    runs, parts = comparison["runs"], [MARK, HEAD]
    for rows in tables(comparison):
        cells = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows)
        parts += ["<table>", *(f"<tr>{row}</tr>" for row in cells), "</table>"]
    styles = dict(zip(runs, cycle(product(DASHES, LINE_COLOURS))))
    parts.append("<nav>")
    for name, (dashes, colour) in styles.items():
        parts.append(
            f'<span><i style="border-top:3px {dashes} {colour}"></i>{escape(printable(name))}</span>'
        )
    parts.append("</nav><main>")
    metrics = _by_key({name: run["curves"] for name, run in runs.items()})
    for key in sorted(metrics, key=lambda key: (key != "loss", "validation" not in key, "loss" not in key)):
        with rc_context(STYLE):
            axes, title = new_axes(4.2, 2.8, xlabel="Step"), escape(printable(key))
            for name, points in metrics[key].items():
                (dashes, colour), marker = styles[name], "." if len(points) < 30 else ""
                axes.plot(*zip(*points, strict=True), color=colour, linestyle=dashes, marker=marker)
            axes.locator_params("x", nbins=5, integer=True, min_n_ticks=1)
            image = f'<img alt="{title} against the step" src="{chart_address(axes)}">'
        parts.append(f"<figure><figcaption>{title}</figcaption>{image}</figure>")
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(out) as file:
        file.write("\n".join([*parts, "</main></html>\n"]).encode())
