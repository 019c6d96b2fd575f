"""Time of a query in a large gallery, and whether the shortlist by bits changes an answer.

    python -m benchmarks.speed.gallery_search [--cameras 10000] [--scratch DIR]

Everything is simulated. Most cameras are white noise. Each query has one camera that is its own
fingerprint in enough noise to score near the threshold, where a shortlist is likeliest to miss. Needs 0.56 MB
of disk a camera.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import numpy as np

from necf_jax import Answer, Extractor, Gallery, simulate
from necf_jax.gallery.store import Camera, CameraReference, GalleryStore, writing
from necf_jax.photos.listing import list_photos

SIDE = 512
WEAKEST_PCE, STRONGEST_PCE = 60, 240


def fill(folder: Path, queries: Sequence[Path], cameras: int) -> None:
    """Camera n is that of query n. The last query has none."""
    extractor, rng = Extractor(), np.random.default_rng(0)
    store = GalleryStore(folder, {"extractor": extractor.record(), "blocks": None, "bits": False})
    strengths = np.sqrt(np.geomspace(WEAKEST_PCE, STRONGEST_PCE, len(queries) - 1)) / SIDE
    with writing(folder):
        for number in range(cameras):
            fingerprint = rng.standard_normal((SIDE, SIDE), np.float32)
            if number < len(strengths):
                own = extractor.fingerprint(queries[number])
                fingerprint += np.rot90(own, number) * (strengths[number] / own.std())
            store.save(CameraReference(Camera(str(number), (SIDE, SIDE), "raw", ()), fingerprint, None), None)


def timed(gallery: Gallery, photo: Path, *, exhaustive: bool = False) -> tuple[Answer, float]:
    start = time.perf_counter()
    return gallery.identify(photo, exhaustive=exhaustive), time.perf_counter() - start


def measure(folder: Path, queries: Sequence[Path]) -> None:
    gallery = Gallery(folder)
    print(f"first query, with loading and compiling: {timed(gallery, queries[0])[1]:.1f} s")
    answers, seconds = zip(*(timed(gallery, photo) for photo in queries), strict=True)
    print(f"later queries, file to answer: median {median(seconds):.2f} s, longest {max(seconds):.2f} s")
    right = [answer.scores[0] for n, answer in enumerate(answers) if answer.camera == str(n)]
    wrong = sum(answer.camera not in (None, str(n)) for n, answer in enumerate(answers))
    print(f"of {len(queries)} queries, {len(right)} named rightly and {wrong} wrongly")
    print(f"weakest match: PCE {min(one.pce for one in right):.1f}, threshold {right[0].threshold:.1f}")
    # The exhaustive search is slow, and can add only what the shortlist missed. Every "no" is repeated.
    for number, answer in enumerate(answers):
        if answer.camera is None or answer.camera == right[0].camera:
            full, elapsed = timed(gallery, queries[number], exhaustive=True)
            outcome = "the same answer" if full.camera == answer.camera else "ANOTHER ANSWER"
            print(f"query {number}, exhaustive: {outcome}, PCE {full.scores[0].pce:.1f}, {elapsed:.1f} s")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cameras", type=int, default=10_000)
    parser.add_argument("--queries", type=int, default=41)
    parser.add_argument("--scratch", type=Path, help="where to build the gallery")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
        manifest = simulate(Path(scratch) / "photos", cameras=args.queries, photos=1, size=SIDE)
        queries = [entry.path for entry in list_photos(manifest)]
        fill(Path(scratch) / "gallery", queries, args.cameras)
        measure(Path(scratch) / "gallery", queries)


if __name__ == "__main__":
    main()
