"""Who recovers a sensor's key: its other photos, other sensors, and those photos' public halves.

    python -m benchmarks.provenance.key PHOTOS [--model M] [--crop N]

Each camera with more than six photos is enrolled from its first six. All photos have one size.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from necf_jax import InputError, Photo, enroll_key
from necf_jax.photos.decode import read_photo
from necf_jax.photos.listing import list_photos
from necf_jax.provenance.halves import open_half_extractor
from necf_jax.provenance.key.margin import public_predictors
from necf_jax.provenance.key.signing import read_key
from necf_jax.provenance.key.sketch import Vector, join_bands, whitened_bands

ENROLLED = 6
Bands = list[Vector]


class EnrolledKey:
    """A key, and attempts to recover it."""

    def __init__(self, photos: Sequence[Path], model: str, crop: int) -> None:
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as state:
            os.environ["XDG_STATE_HOME"] = state  # The user's own notes of splits stay as they are.
            self.margin = enroll_key(photos, folder, model=model, crop=crop)
            self.helper, self.public = read_key(Path(folder))
            self.extractor = open_half_extractor(
                self.helper.extractor, Path(folder), self.helper.window.split
            )
        self.seconds: list[float] = []
        own = join_bands(self.private(read_photo(photos[0])), self.helper.bands)
        self.secret = self.helper.sketch.candidates(own)[0]

    def private(self, photo: Photo) -> Bands:
        evidence = self.extractor.evidence(self.helper.window.cut(photo), "private")
        return whitened_bands(self.extractor.fingerprint([evidence]))

    def attempt(self, bands: Bands) -> tuple[bool, float]:
        """Whether the key was recovered, and the correlation with the enrolled fingerprint."""
        start, vector = time.process_time(), join_bands(bands, self.helper.bands)
        recovered = self.helper.recover(vector, self.public) is not None
        self.seconds.append(time.process_time() - start)
        return recovered, self.helper.sketch.correlation(vector, self.secret)

    def public_estimates(self, photos: Sequence[Photo]) -> Iterator[Bands]:
        """From all these photos' public halves, and from two alone: unshifted, and from near rows."""
        evidence = [self.extractor.evidence(self.helper.window.cut(photo), "public") for photo in photos]
        for group in (evidence, *([each] for each in evidence[:2])):
            fingerprint = self.extractor.fingerprint(group)
            near = public_predictors(fingerprint, self.extractor.split)
            for estimate in (whitened_bands(fingerprint), *near):
                yield estimate
                yield [-band for band in estimate]

    def onset(self, genuine: Bands, rng: np.random.Generator, steps: int = 20) -> tuple[float, float]:
        """The least correlation that recovered and the most that did not, as noise is added to a photo."""
        strength, results = self.attempt(genuine)[1], []
        for target in self.margin.threshold * np.linspace(0.6, 1.4, steps):
            share = min(1, target / strength)
            noisy = [share * band + np.sqrt(1 - share**2) * rng.normal(size=len(band)) for band in genuine]
            results.append(self.attempt(noisy))
        recovered, lost = ([score for ok, score in results if ok == wanted] for wanted in (True, False))
        return min(recovered, default=np.nan), max(lost, default=np.nan)


def summary(results: Sequence[tuple[bool, float]], extreme: str = "highest") -> str:
    scores = [score for _, score in results]
    score = max(scores) if extreme == "highest" else min(scores)
    return f"{sum(ok for ok, _ in results)}/{len(results)} ({score:.3f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos")
    parser.add_argument("--model", default="default")
    parser.add_argument("--crop", type=int, default=1024)
    args = parser.parse_args()
    cameras: dict[str | None, list[Photo]] = {}
    for entry in list_photos(args.photos):
        cameras.setdefault(entry.camera, []).append(read_photo(entry.path))
    print(
        "| Sensor | Threshold | Lowest success, highest failure | Forecast | Own photos (lowest) "
        "| Other sensors (highest) | Public halves (highest) | Unlimited public halves |\n" + "|---" * 8 + "|"
    )
    readings: dict[Photo, Bands] = {}
    seconds: list[float] = []
    for name, own in ((name, own) for name, own in cameras.items() if len(own) > ENROLLED):
        try:
            key = EnrolledKey([photo.path for photo in own[:ENROLLED]], args.model, args.crop)
        except InputError as error:
            print(f"| {name} | refused: {error} |")
            continue
        readings = readings or {photo: key.private(photo) for each in cameras.values() for photo in each}
        genuine = [key.attempt(readings[photo]) for photo in own[ENROLLED:]]
        others = [key.attempt(bands) for photo, bands in readings.items() if photo not in own]
        public = [key.attempt(bands) for bands in key.public_estimates(own[ENROLLED:])]
        first, last = key.onset(readings[own[-1]], np.random.default_rng(0))
        seconds += key.seconds
        print(
            f"| {name} | {key.margin.threshold:.3f} | {first:.3f}, {last:.3f} "
            f"| {key.margin.typical:.3f}, {key.margin.signing_share:.0%} "
            f"| {summary(genuine, 'lowest')} | {summary(others)} | {summary(public)} "
            f"| {key.margin.outsider:.3f} |",
            flush=True,
        )
    if seconds:
        print(f"Recovery after extraction: median {np.median(seconds):.2f} s of CPU, most {max(seconds):.2f}")


if __name__ == "__main__":
    main()
