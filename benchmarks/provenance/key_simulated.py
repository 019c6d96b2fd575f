"""A key against many simulated other sensors, half of them of the enrolled sensor's own model.

    python -m benchmarks.provenance.key_simulated [--sensors 1000] [--size 256] [--model M]

All photos are bright flat fields, which show a model's shared pattern best.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.provenance.key import ENROLLED, EnrolledKey, summary
from necf_jax import Photo
from necf_jax.photos.decode import read_photo
from necf_jax.photos.dng_writer import write_dng
from necf_jax.simulator.capture import shoot
from necf_jax.simulator.sensor import Sensor, random_camera_model, random_sensor

OWN_PHOTOS = 26
SENSORS_PER_MODEL = 25


def capture(rng: np.random.Generator, sensor: Sensor, path: Path) -> Photo:
    model = sensor.model
    with path.open("wb") as file:
        pixels = next(shoot(rng, sensor, flat=True))
        write_dng(file, pixels, cfa=model.cfa, black=model.black, white=model.white)
    return read_photo(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sensors", type=int, default=1000)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--model", default="default")
    args = parser.parse_args()
    rng, shape = np.random.default_rng(0), (args.size, args.size)
    sensor = random_sensor(rng, random_camera_model(rng, shape))
    with tempfile.TemporaryDirectory() as folder:
        own = [capture(rng, sensor, Path(folder, f"{n}.dng")) for n in range(OWN_PHOTOS)]
        key = EnrolledKey([photo.path for photo in own[:ENROLLED]], args.model, args.size)
        genuine = [key.attempt(key.private(photo)) for photo in own[ENROLLED:]]
        print(f"Threshold {key.margin.threshold:.3f}. Own photos (lowest): {summary(genuine, 'lowest')}")
        public = [key.attempt(bands) for bands in key.public_estimates(own[ENROLLED:])]
        print(f"Public halves (highest): {summary(public)}", flush=True)
        models = [random_camera_model(rng, shape) for _ in range(-(-args.sensors // SENSORS_PER_MODEL))]
        for label, designs in (("Same model", [sensor.model]), ("Other models", models)):
            sensors = (random_sensor(rng, designs[n % len(designs)]) for n in range(args.sensors // 2))
            photos = (capture(rng, other, Path(folder, "other.dng")) for other in sensors)
            results = [key.attempt(key.private(photo)) for photo in photos]
            print(f"{label} (highest): {summary(results)}", flush=True)


if __name__ == "__main__":
    main()
