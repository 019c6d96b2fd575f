"""The optional groth16py package: importing it, translating its failures, and its proofs as snarkjs JSON."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from necf_jax.errors import InputError, missing_extra

WORD_BYTES = 32
# The order of the field of BN254's coordinates.
BASE_ORDER = 21888242871839275222246405745257275088696311157297823662689037894645226208583


def import_groth16py() -> ModuleType:
    try:
        import groth16py
    except ImportError as error:
        raise missing_extra("Proofs need groth16py, which is GPL-3.0 and unaudited", "zk") from error
    return groth16py


@contextmanager
def as_input_error(path: Path, cause: str) -> Iterator[None]:
    """Turn the library's failures into an `InputError` about `path`. Its Rust panics are not `Exception`s."""
    try:
        yield
    except (InputError, OSError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        raise InputError(f"{path}: {cause} ({error!s:.200})") from error


@contextmanager
def compiler_muted() -> Iterator[None]:
    """The circom compiler prints its statistics straight to the process's standard output."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        with Path(os.devnull).open("wb") as sink:
            os.dup2(sink.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def snarkjs_proof(blob: bytes) -> dict[str, Any]:
    """Convert a proof from Ethereum's layout, which puts the imaginary part of a G2 coordinate first."""
    words = [str(int.from_bytes(blob[at : at + WORD_BYTES])) for at in range(0, len(blob), WORD_BYTES)]
    ax, ay, bx1, bx0, by1, by0, cx, cy = words
    return {
        "pi_a": [ax, ay, "1"],
        "pi_b": [[bx0, bx1], [by0, by1], ["1", "0"]],
        "pi_c": [cx, cy, "1"],
        "protocol": "groth16",
        "curve": "bn128",
    }


def _proof_blob(proof: Any) -> bytes | None:
    """The inverse of `snarkjs_proof`, or None for anything but such a proof in canonical form."""
    try:
        (ax, ay, _), ((bx0, bx1), (by0, by1), _), (cx, cy, _) = (proof[f"pi_{name}"] for name in "abc")
        words = [int(word) for word in (ax, ay, bx1, bx0, by1, by0, cx, cy)]
        blob = b"".join(word.to_bytes(WORD_BYTES) for word in words)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return blob if max(words) < BASE_ORDER and snarkjs_proof(blob) == proof else None


def proof_verifies(verifying_key: Any, proof: Any, signals: Sequence[int]) -> bool:
    library, blob = import_groth16py(), _proof_blob(proof)
    try:
        return blob is not None and library.Verifier(verifying_key).verify(blob, signals)
    except (library.EncodingError, library.VerificationError):  # A point is not in its group.
        return False
