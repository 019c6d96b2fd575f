"""The salted Poseidon hash of a fingerprint, as the circuit computes it.

groth16py returns no signal's value, so the permutation is evaluated here, with circomlib's constants.
Every proof checks it against circomlib's own.
"""

import re
from functools import cache
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from necf_jax.provenance.proof.backend import groth16

# The order of BN254's scalar field.
ORDER = 21888242871839275222246405745257275088548364400416034343698204186575808495617
WIDTH, FULL_ROUNDS = 3, 8
PACKED_BYTES = 31


def commit(fingerprint: Bool[np.ndarray, "size size"], salt: int) -> int:
    packed, state = np.packbits(fingerprint, bitorder="little").tobytes(), salt
    for start in range(0, len(packed), PACKED_BYTES):
        state = poseidon(state, int.from_bytes(packed[start : start + PACKED_BYTES], "little"))
    return state


def poseidon(left: int, right: int) -> int:
    rounds, matrix = _constants("C"), _constants("M")
    state = [0, left, right]
    for number, offsets in enumerate(rounds):
        full = min(number, len(rounds) - 1 - number) < FULL_ROUNDS // 2
        state = [value + offset for value, offset in zip(state, offsets, strict=True)]
        state = [pow(value, 5, ORDER) if full or place == 0 else value for place, value in enumerate(state)]
        state = [sum(a * b for a, b in zip(row, state, strict=True)) % ORDER for row in matrix]
    return state[0]


@cache
def _constants(name: str) -> list[list[int]]:
    """The round constants ("C") or the mixing matrix ("M"), in rows."""
    source = Path(groth16().circomlib_path(2), "poseidon_constants_old.circom").read_text()
    table = source.split(f"function POSEIDON_{name}(t)")[1].split(f"t == {WIDTH})")[1].split(";")[0]
    numbers = [int(number) for number in re.findall(r"\d+", table)]
    return [numbers[start : start + WIDTH] for start in range(0, len(numbers), WIDTH)]
