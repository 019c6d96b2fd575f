"""How often a region of each size accepts its own camera's photos, and other cameras'. No proof is made.

    python -m benchmarks.provenance.proof_regions PHOTOS [--model M] [--false-accept-rate 1e-4]

Each camera with more than six photos is enrolled from its first six, at every region of a grid.
"""

import argparse

import numpy as np

from necf_jax.extraction.programs import grey
from necf_jax.photos.decode import read_photo
from necf_jax.photos.listing import list_photos
from necf_jax.photos.photo import take_half
from necf_jax.provenance.halves import new_half_extractor
from necf_jax.provenance.proof.proving import WINDOW_SIDE, quantise
from necf_jax.provenance.proof.statement import SCALE, SIZES, Witness, thresholds_for
from necf_jax.provenance.records import window_of

ENROLLED = 6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos")
    parser.add_argument("--model", default="default")
    parser.add_argument("--false-accept-rate", type=float, default=1e-4)
    args = parser.parse_args()
    entries = list_photos(args.photos)
    cuts = [window_of(p, WINDOW_SIDE, "pairs").cut(p) for p in (read_photo(each.path) for each in entries)]
    extractor = new_half_extractor(args.model, cuts[0].kind, "pairs")
    evidence = [extractor.evidence(cut, "private") for cut in cuts]
    halves = [
        (grey(take_half(cut, "private", "pairs")), extractor.fingerprint([each]))
        for cut, each in zip(cuts, evidence, strict=True)
    ]
    members: dict[str | None, list[int]] = {}
    for index, entry in enumerate(entries):
        members.setdefault(entry.camera, []).append(index)
    enrolled = [
        (own, extractor.fingerprint([evidence[index] for index in own[:ENROLLED]], fill=True) >= 0)
        for own in members.values()
        if len(own) > ENROLLED
    ]

    print("| Size | NCC needed | Own photos accepted | Others accepted | Others' deviation × size |")
    print("|---" * 5 + "|")
    for size in SIZES:
        thresholds = thresholds_for(size, args.false_accept_rate)
        rows, columns = (range(0, side - size + 1, max(size, 32)) for side in halves[0][0].shape)
        genuine, impostors, scores = [], [], []
        for at in (np.s_[top : top + size, left : left + size] for top in rows for left in columns):
            for index, (luminance, fingerprint) in enumerate(halves):
                images = quantise(luminance[at], fingerprint[at])
                for own, bits in enrolled:
                    witness = Witness(*images, bits[at], 0)
                    accepted = witness.correlates(thresholds) and witness.is_consistent(thresholds)
                    if index not in own:
                        impostors.append(accepted)
                        scores.append(witness.ncc())
                    elif index in own[ENROLLED:]:
                        genuine.append(accepted)
        print(
            f"| {size} | {thresholds.ncc / SCALE:.3f} | {np.mean(genuine):.1%} of {len(genuine):,} "
            f"| {sum(impostors)} of {len(impostors):,} | {np.std(scores) * size:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
