"""What the `finetune` config gains on cameras that it did not train on.

python -m benchmarks.accuracy.fine_tuning [DATA]
"""

import argparse
import os
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import necf_jax
from benchmarks.accuracy.scaled_training import tile_roc
from necf_jax.runtime.compilation import enable_compilation_cache
from necf_jax.runtime.devices import use_cpu_cores
from necf_jax.simulator.capture import blurred
from necf_jax.simulator.scenes import procedural_scene
from necf_jax.simulator.sensor import expose, random_camera_model, random_sensor

SIDE = 256
X_TRANS = np.array(
    [["RGB".index(c) for c in row] for row in ["GGRGGB", "GGBGGR", "BRGRBG", "GGBGGR", "GGRGGB", "RBGBRG"]]
)

Cameras = Mapping[str, list[Path]]


def x_trans_cameras(folder: Path, count: int = 16, photos: int = 12) -> Cameras:
    """Sensors behind Fujifilm's 6×6 colour filters, which the training simulator does not have."""
    cameras: dict[str, list[Path]] = {}
    colours = np.tile(X_TRANS, (SIDE // 6 + 1,) * 2)[None, :SIDE, :SIDE]
    for camera in range(count):
        rng = np.random.default_rng(camera)
        model = random_camera_model(rng, (SIDE, SIDE), mono=True)
        sensor, paths = random_sensor(rng, model), [folder / f"{camera}_{n}.npy" for n in range(photos)]
        for path in paths:
            scene = blurred(rng, procedural_scene(rng, (SIDE, SIDE)), model.blur)
            light = np.take_along_axis(scene * np.reshape(model.sensitivity, (3, 1, 1)), colours, 0)[0]
            raw = expose(rng, sensor, 0.7 * light / np.quantile(light, 0.98), rng.uniform(1, 4))
            np.save(path, raw << (16 - model.bits))
        cameras[f"x{camera:02}"] = paths
    return cameras


def real_cameras(folder: Path) -> Cameras:
    return {camera.name: sorted(camera.iterdir()) for camera in sorted(folder.iterdir())}


def row(name: str, cameras: Cameras, work: Path, crop: int, tile: int, colour: bool = False) -> str:
    """Every second camera is for the run, its validation included, and the others are scored."""
    ours, unseen = ({key: cameras[key] for key in list(cameras)[start::2]} for start in (0, 1))
    necf_jax.prepare(ours, work / "data", grid=crop // SIDE, colour=colour)
    tuned = necf_jax.train("finetune", work / "run", work / "data")
    curves = [tile_roc(necf_jax.Extractor(model, crop=crop), unseen, tile) for model in ("default", tuned)]
    cells = (f"{100 * curve.auc:.1f} % | {100 * curve.eer:.1f} %" for curve in curves)
    return f"| {name} | {tile} | {' | '.join(cells)} | {tuned.notes['step']} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", nargs="?", default=os.environ.get("NECF_TEST_DATA"), metavar="DATA")
    data = parser.parse_args().data
    use_cpu_cores(32)
    enable_compilation_cache()
    print("| Cameras | Tile | AUC before | EER before | AUC after | EER after | Step kept |")
    print("|---|---|---|---|---|---|---|")
    with TemporaryDirectory() as name:
        folder = Path(name)
        print(row("Simulated X-Trans", x_trans_cameras(folder), folder / "x", SIDE, 128), flush=True)
        if data:
            print(row("Real mono RAW", real_cameras(Path(data, "raw")), folder / "raw", 768, 32), flush=True)
            print(row("Real JPEG", real_cameras(Path(data, "jpeg")), folder / "jpeg", 1024, 128, colour=True))


if __name__ == "__main__":
    main()
