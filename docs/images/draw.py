"""Draws the primer's pictures from simulated photos, and with DATA the README's from real ones.

python docs/images/draw.py [DATA]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from necf_jax import Result, evaluate, load_model, load_report, metrics, ops
from necf_jax.pages import HEAT, STYLE
from necf_jax.simulator import sensor

HERE = Path(__file__).parent
SIDE, PATCH, SHIFTS = 256, 32, 20
GENUINE, IMPOSTOR = "#1f77b4", "#e07b28"


def scene(rng: np.random.Generator) -> np.ndarray:
    """Hills under a bright sky."""
    rows, columns = np.indices((SIDE, SIDE)) / SIDE
    light = 0.85 - 0.35 * rows
    light[np.hypot(rows - 0.2, columns - rng.uniform(0.1, 0.9)) < 0.07] = 0.95
    for height, level in ((0.45, 0.4), (0.62, 0.25), (0.76, 0.1)):
        ridge = height + 0.07 * np.sin(rng.uniform(4, 9) * columns + rng.uniform(0, 6))
        light[rows > ridge] = level
    return light


def photograph(rng: np.random.Generator, camera: sensor.Sensor) -> np.ndarray:
    counts = np.float32(sensor.expose(rng, camera, scene(rng)))
    return (counts - camera.model.black) / (camera.model.white - camera.model.black)


def fingerprint_picture(photo: np.ndarray, fingerprint: np.ndarray, pattern: np.ndarray) -> Figure:
    figure, top, left = Figure((8, 2.3), layout="constrained"), 30, 20
    window = np.s_[top : top + PATCH, left : left + PATCH]
    panels = {
        "A photo": photo,
        "A patch of its sky": photo[window],
        "The patch's fingerprint": fingerprint[window],
        "The sensor's pattern there": pattern[window],
    }
    for axes, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(image, cmap="gray", **({"vmin": 0, "vmax": 1} if title.startswith("A ") else {}))
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.axes[0].plot(
        left + PATCH * np.array([0, 1, 1, 0, 0]), top + PATCH * np.array([0, 0, 1, 1, 0]), "r"
    )
    return figure


def eer_picture(matrix: np.ndarray, cameras: np.ndarray) -> Figure:
    figure = Figure((8, 2.7), layout="constrained")
    heat, histogram, rates = figure.subplots(1, 3, width_ratios=(1, 1.3, 1.3))
    same, pairs = cameras[:, None] == cameras, np.triu(np.ones_like(matrix, bool), 1)
    genuine, impostor = matrix[same & pairs], matrix[~same & pairs]
    heat.imshow(matrix, cmap="Blues", vmin=0, vmax=genuine.max())
    heat.set(title="The matrix", xlabel="Photos, camera by camera", xticks=[], yticks=[])
    bins = np.linspace(impostor.min(), genuine.max(), 30)
    for scores, colour, label in ((impostor, IMPOSTOR, "impostor"), (genuine, GENUINE, "genuine")):
        histogram.hist(scores, bins, density=True, alpha=0.7, color=colour, label=label)
    histogram.set(title="Its two kinds of pair", xlabel="NCC", yticks=[])
    histogram.margins(y=0.3)
    histogram.legend(frameon=False, labelspacing=0.1, borderaxespad=0)
    grid, eer = np.linspace(bins[0], bins[-1], 300), 100 * metrics.auc_eer(matrix, cameras)[1]
    accepted, rejected = 100 * (impostor > grid[:, None]).mean(1), 100 * (genuine <= grid[:, None]).mean(1)
    rates.plot(grid, accepted, color=IMPOSTOR, label="impostors accepted")
    rates.plot(grid, rejected, color=GENUINE, label="genuine rejected")
    crossing = grid[np.argmin(abs(accepted - rejected))], eer
    rates.plot(*crossing, "ko")
    rates.annotate(f"EER {eer:.0f} %", crossing, (0, 28), textcoords="offset points", ha="center")
    rates.set(title="Errors, %", xlabel="Threshold on the NCC", ylim=(0, 135), yticks=[0, 50, 100])
    rates.legend(frameon=False, loc="upper center", borderaxespad=0, labelspacing=0.1)
    return figure


def pce_picture(one: np.ndarray, others: dict[str, np.ndarray]) -> Figure:
    figure, shifts = Figure((8, 2.4), layout="constrained"), np.arange(-SHIFTS, SHIFTS + 1)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (title, other), colour in zip(panels, others.items(), (GENUINE, IMPOSTOR), strict=True):
        axes.plot(shifts, [ops.ncc(one, np.roll(other, shift, 1)) for shift in shifts], ".-", color=colour)
        axes.set(title=f"{title}: PCE {abs(ops.pce(one, other)):.1f}", xlabel="Shift, pixels")
    panels[0].set_ylabel("NCC")
    return figure


def result_picture(result: Result) -> Figure:
    figure = Figure((8, 2.7), layout="constrained")
    heat, histogram = figure.subplots(1, 2, width_ratios=(1, 1.5))
    image = heat.imshow(np.where(np.eye(len(result.matrix)), np.nan, result.matrix), cmap=HEAT, vmin=0)
    figure.colorbar(image, ax=heat, label="Correlation")
    heat.set(xlabel="Photos, sensor by sensor", xticks=[], yticks=[])
    bins = np.histogram_bin_edges(result.matrix[result.counted], 70)
    kinds = (~result.genuine, IMPOSTOR, "two sensors"), (result.genuine, GENUINE, "one sensor")
    for pairs, colour, label in kinds:
        scores = result.matrix[np.triu(pairs & result.counted)]
        histogram.hist(scores, bins, color=colour, label=f"{len(scores):,} pairs from {label}")
    histogram.set(xlabel="Correlation", ylabel="Pairs", yscale="log", xticks=[0, 0.05, 0.1, 0.15])
    histogram.legend(frameon=False)
    return figure


def main() -> None:
    rng, model, cameras = np.random.default_rng(1), load_model("default-raw"), np.repeat(np.arange(6), 6)
    design = sensor.random_camera_model(rng, (SIDE, SIDE), mono=True)
    sensors = [sensor.random_sensor(rng, design) for _ in range(6)]
    photos = np.stack([photograph(rng, sensors[camera]) for camera in cameras])
    fingerprints = np.asarray(model.fingerprints(model.variables, photos))
    dark = fingerprints[:, -48:, :64]  # Whole photos would leave no errors to show.
    others, small = {"The same camera": dark[1], "Another camera": dark[6]}, dark[:, -12:, :12].copy()
    with rc_context(STYLE):
        for name, figure in {
            "fingerprint": fingerprint_picture(photos[0], fingerprints[0], sensors[0].prnu),
            "eer": eer_picture(ops.ncc_matrix(small), cameras),
            "pce": pce_picture(dark[0], others),
        }.items():
            figure.savefig(HERE / f"primer-{name}.png", dpi=110)
        for data in sys.argv[1:]:
            with tempfile.TemporaryDirectory() as report:
                evaluate(Path(data) / "raw", report, postprocess=True)
                result_picture(load_report(report).results[0]).savefig(HERE / "real-raw.png", dpi=110)


if __name__ == "__main__":
    main()
