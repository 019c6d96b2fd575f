"""Tiny photos with known fingerprints, and a config that trains on them in moments."""

import json

import numpy as np

from necf_jax import load_config
from necf_jax.dataset.format import CropGrid, DatasetMetadata, Shard
from necf_jax.dataset.writer import write_info, write_shard

TINY = {
    "model.depth": 2,
    "model.width": 4,
    "batch_size": 16,
    "photos_per_identity": 2,
    "crop_size": 16,
    "num_steps": 12,
    "optimizer.schedule": "constant",
    "optimizer.learning_rate": 1e-2,
    "validation.crops": 16,
    "validation.postprocess": False,
    "log_every": 2,
    "checkpoint_every": 4,
}


def tiny_config(**overrides):
    """Keys are written with __ for a dot."""
    return load_config("default", TINY | {key.replace("__", "."): value for key, value in overrides.items()})


def tiny_arguments(data, workdir, **overrides):
    keys = TINY | {key.replace("__", "."): value for key, value in overrides.items()}
    options = [f"--config.{key}={value}" for key, value in keys.items()]
    return ["train", "--config", "default", "--data", str(data), "--workdir", str(workdir), *options]


def pattern(camera, size=32):
    return np.random.default_rng([camera, 7]).normal(0, 0.02, (size, size))


def write_photo(folder, camera, name, seed, size=32, *, k=None):
    """A smooth scene under the camera's pattern, as 16-bit sensor data."""
    rng = np.random.default_rng([camera, seed])
    light = rng.uniform(0.35, 0.6) + rng.uniform(-0.1, 0.1) * np.linspace(-1, 1, size)
    values = light * (1 + (pattern(camera, size) if k is None else k)) + rng.normal(0, 0.005, (size, size))
    path = folder / f"camera_{camera}" / f"{name}.npy"
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, np.rint(values * 65535).astype(np.uint16))
    return path


def write_photos(folder, cameras, photos, size=32):
    for camera, photo in np.ndindex(cameras, photos):
        write_photo(folder, camera, f"scene_{photo}", photo, size)
    return folder


def logged(workdir):
    return [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


def committed_steps(workdir):
    """The steps of a run's checkpoints that count, in order."""
    return sorted(int(path.parent.name) for path in workdir.glob("checkpoints/*/commit_success.txt"))


def shard_file(folder, shard):
    return folder / f"necf_crops-train.array_record-{shard:05d}"


def write_random_dataset(folder, crop, grid=2, channels=1, photos=(5, 3, 4)):
    """A data set of random words, which no arithmetic of `prepare` can change. Photo 1 is a flat field."""
    folder.mkdir()
    layout, cameras = CropGrid(crop, grid, channels), []
    for shard, count in enumerate(photos):
        rng, path = np.random.default_rng(shard), shard_file(folder, shard)
        targets = (rng.integers(-999, 999, (grid**2, crop, crop)) / 256).astype(np.float16)
        images = rng.integers(0, 2**16, (count, grid**2, crop, crop, channels), np.uint16)
        examples = [
            {"image": images[photo, at], "target": targets[at], "camera": str(shard), "position": at}
            for photo, at in np.ndindex(count, grid**2)
        ]
        write_shard(path, layout, examples, folder)
        flat, burst = [photo == 1 for photo in range(count)], list(range(count))
        cameras.append(Shard(str(shard), shard, path.stat().st_size, "", "", flat, burst, {}, {}, {}))
    metadata = DatasetMetadata(layout, cameras, complete=True)
    write_info(folder, metadata)
    metadata.write(folder)
    return folder
