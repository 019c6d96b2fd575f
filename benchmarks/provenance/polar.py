"""The list decoder's error curve, against the channel's capacity.

    python -m benchmarks.provenance.polar [--trials 100] [--length 32768]

Codewords pass as ±1 through Gaussian noise. The signal-to-noise ratio is summed over the codeword.
"""

import argparse
import time
from statistics import NormalDist

import numpy as np

from necf_jax.provenance.key.polar import LIST_SIZE, SECRET_BYTES, THRESHOLD_SNR, design_code, list_decode
from necf_jax.provenance.key.sketch import LENGTHS

RELATIVE_CORRELATIONS = (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3)
LIST_SIZES = (1, 16, LIST_SIZE)
SECRET_BITS = 8 * SECRET_BYTES


def limits(snr: float, length: int) -> tuple[float, float]:
    """The capacity in bits a codeword, and the best code's error rate by the normal approximation."""
    noise, weights = np.polynomial.hermite_e.hermegauss(64)
    weights /= weights.sum()
    each = snr / length
    information = 1 - np.logaddexp(0, -2 * (each + np.sqrt(each) * noise)) / np.log(2)
    capacity = length * (weights @ information)
    variance = length * (weights @ (information - capacity / length) ** 2)
    return capacity, NormalDist().cdf((SECRET_BITS - capacity) / np.sqrt(variance))


def error_rates(snr: float, length: int, trials: int, rng: np.random.Generator) -> np.ndarray:
    code, errors = design_code(length), []
    for _ in range(trials):
        secret = rng.bytes(SECRET_BYTES)
        received = np.sqrt(snr / length) * np.where(code.encode(secret), -1, 1) + rng.normal(size=length)
        ratios = 2 * np.sqrt(THRESHOLD_SNR / length) * received
        errors.append([secret not in list_decode(code, ratios, size) for size in LIST_SIZES])
    return np.mean(errors, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--length", type=int, choices=LENGTHS, default=32768)
    args = parser.parse_args()
    rng, start = np.random.default_rng(0), time.process_time()
    lists = " | ".join(f"List of {size}" for size in LIST_SIZES)
    print(f"| Correlation ÷ threshold | SNR | Capacity, bits | Best code | {lists} |")
    print("|---" * (4 + len(LIST_SIZES)) + "|")
    for relative in RELATIVE_CORRELATIONS:
        snr = THRESHOLD_SNR * relative**2
        capacity, best = limits(snr, args.length)
        rates = " | ".join(f"{rate:.2f}" for rate in error_rates(snr, args.length, args.trials, rng))
        print(f"| {relative} | {snr:.0f} | {capacity:.0f} | {best:.2f} | {rates} |", flush=True)
    print(f"{time.process_time() - start:.0f} s of CPU")


if __name__ == "__main__":
    main()
