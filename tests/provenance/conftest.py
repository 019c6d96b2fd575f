import hashlib
import json
import shutil

import numpy as np
import pytest
from hypothesis import strategies
from scipy import ndimage

from necf_jax.cli.main import main
from necf_jax.photos.dng_writer import write_dng

SIDE = 128


class Camera:
    """A Bayer sensor. All of them share a column pattern as strong as their own."""

    def __init__(self, folder, seed, shape=(SIDE, SIDE), coupling=0):
        self.folder, self.rng, self.count = folder, np.random.default_rng(seed), 0
        self.relief = 0.08  # Of the scenes.
        own = self.rng.normal(size=shape)
        own += coupling * (np.roll(own, 1, axis=0) + np.roll(own, -1, axis=0))
        self.gain = 1 + 0.01 * (own + np.random.default_rng(0).normal(size=shape[1]))

    def pixels(self, electrons=6000):
        scene = ndimage.gaussian_filter(self.rng.normal(size=self.gain.shape), 6)
        light = (0.5 + self.relief * scene / scene.std()) * self.gain
        return np.clip(256 + 3839 * self.rng.poisson(2 * electrons * light) / (2 * electrons), 0, 4095)

    def save(self, pixels):
        self.count += 1
        path = self.folder / f"{self.count}.dng"
        with path.open("wb") as file:
            write_dng(file, np.rint(pixels).astype(np.uint16), cfa="GRBG", black=256, white=4095)
        return path

    def photos(self, count, **settings):
        return [self.save(self.pixels(**settings)) for _ in range(count)]

    def photo(self):
        return self.photos(1)[0]


@pytest.fixture(scope="session")
def camera(tmp_path_factory):
    """Makes cameras. Equal seeds give the same sensor, and the same sequence of photos."""
    return lambda seed, **settings: Camera(tmp_path_factory.mktemp("camera"), seed, **settings)


@pytest.fixture
def necf(capsys):
    """Runs a command, and gives its exit status with all that it printed."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture
def copy(tmp_path):
    return lambda folder: shutil.copytree(folder, tmp_path / f"copy of {folder.name}")


@pytest.fixture(scope="session")
def reseal():
    """Edits a record and mends its checksum, so that the checks behind the checksum are reached."""

    def edit(path, change):
        record = json.loads(path.read_text())
        change(record)
        fields = {
            name: value for name, value in record.items() if name not in ("format", "version", "checksum")
        }
        text = json.dumps(fields, sort_keys=True, separators=(",", ":"))
        path.write_text(json.dumps({**record, "checksum": hashlib.sha256(text.encode()).hexdigest()}))

    return edit


@pytest.fixture(scope="session")
def scramble():
    """Replaces or removes one value, at any depth of a JSON document."""
    leaves = strategies.none() | strategies.booleans() | strategies.integers() | strategies.floats()
    values = strategies.recursive(
        leaves | strategies.text(max_size=8), lambda inner: strategies.lists(inner, max_size=3), max_leaves=4
    )

    def change(data, node):
        key = data.draw(strategies.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if isinstance(node[key], dict | list) and node[key] and data.draw(strategies.integers(0, 3)):
            change(data, node[key])
        elif data.draw(strategies.integers(0, 5)):
            node[key] = data.draw(values)
        else:
            del node[key]

    return change
