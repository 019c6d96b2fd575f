"""Calibrate Algorithm 1's thresholds as in the paper's Appendix D.

    python -m benchmarks.provenance.consistency PHOTOS [PHOTOS ...] [--model M]

A patch with its own denoised version is a positive. With the denoised patches at the same place in three
other photos it makes negatives. C1 and C2 are searched on a grid, for the least equal error rate.
"""

import argparse
from functools import cache

import numpy as np

from necf_jax.extraction.programs import grey
from necf_jax.photos.decode import read_photo
from necf_jax.photos.listing import list_photos
from necf_jax.photos.photo import take_half
from necf_jax.provenance.halves import new_half_extractor
from necf_jax.provenance.proof import statement
from necf_jax.provenance.proof.proving import WINDOW_SIDE, quantise
from necf_jax.provenance.proof.statement import SCALE, consistent_patches, patch_similarity
from necf_jax.provenance.records import window_of

NEGATIVES = 3
Pair = tuple[np.ndarray, np.ndarray]


def read_halves(sources: list[str], model: str) -> list[Pair]:
    """The luminance and the fingerprint of each photo's private half."""
    extractor_for, halves = cache(lambda kind: new_half_extractor(model, kind, "pairs")), []
    for entry in (entry for source in sources for entry in list_photos(source, need_cameras=False)):
        photo = read_photo(entry.path)
        extractor, cut = extractor_for(photo.kind), window_of(photo, WINDOW_SIDE, "pairs").cut(photo)
        fingerprint = extractor.fingerprint([extractor.evidence(cut, "private")])
        halves.append((grey(take_half(cut, "private", "pairs")), fingerprint))
    return halves


def regions(halves: list[Pair], size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """O and D as (photo, region, size, size), and other photos' D as (NEGATIVES, photo, region, ...)."""
    rows, columns = (range(0, side - size + 1, max(size, 32)) for side in halves[0][0].shape)
    places = [np.s_[top : top + size, left : left + size] for top in rows for left in columns]
    pairs = np.array(
        [[quantise(image[at], fingerprint[at]) for at in places] for image, fingerprint in halves]
    )
    original, denoised = pairs[:, :, 0], pairs[:, :, 1]
    shifts = np.random.default_rng(0).integers(1, len(halves), (NEGATIVES, len(halves)))
    return original, denoised, denoised[(np.arange(len(halves)) + shifts) % len(halves)]


def search(halves: list[Pair]) -> None:
    original, denoised, others = regions(halves, statement.MAX_PATCH)
    positives = patch_similarity(original, denoised, statement.MAX_PATCH)
    negatives = patch_similarity(np.broadcast_to(original, others.shape), others, statement.MAX_PATCH)
    print(f"{positives.both.size} positive and {negatives.both.size} negative patches")
    for label, each in (("positive", positives), ("negative", negatives)):
        c1, c2 = each.both / np.maximum(each.either, 1), each.agreeing / each.cells
        print(f"{label}: median C1 {np.median(c1):.2f}, median C2 {np.median(c2):.2f}")
    errors = {
        (c1, c2): (1 - positives.consistent(c1, c2).mean(), negatives.consistent(c1, c2).mean())
        for c1 in range(0, SCALE + 1, 100)
        for c2 in range(SCALE // 2, SCALE + 1, 100)
    }
    best = min(errors, key=lambda pair: max(errors[pair]))
    for label, pair in (("best", best), ("in use", (statement.C1, statement.C2))):
        missed, passed = errors[pair]
        print(f"{label}: C1 {pair[0]}, C2 {pair[1]}: {missed:.2%} wrongly fail, {passed:.2%} wrongly pass")


def whole_regions(halves: list[Pair]) -> None:
    print("| Size | Patches needed | Own D passes | Another photo's D passes |\n|---|---|---|---|")
    for size in statement.SIZES:
        _, c1, c2, needed = statement.thresholds_for(size, 0.01)
        original, denoised, others = regions(halves, size)
        patch = statement.patch_side(size)
        own, foreign = (
            np.mean(consistent_patches(np.broadcast_to(original, d.shape), d, patch, c1, c2) >= needed)
            for d in (denoised, others)
        )
        print(f"| {size} | {needed} of {(size // patch) ** 2} | {own:.1%} | {foreign:.1%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "photos", nargs="+", help=f"folders of photos of at least {WINDOW_SIDE} pixels a side"
    )
    parser.add_argument("--model", default="default")
    args = parser.parse_args()
    halves = read_halves(args.photos, args.model)
    search(halves)
    whole_regions(halves)


if __name__ == "__main__":
    main()
