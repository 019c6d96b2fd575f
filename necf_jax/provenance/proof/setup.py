"""A set-up folder: the circuit for one region size, with its proving and verification keys."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from necf_jax.errors import InputError, VerificationError, plain_arguments
from necf_jax.log import get_logger
from necf_jax.provenance.proof.backend import (
    as_input_error,
    compiler_muted,
    import_groth16py,
    proof_verifies,
    snarkjs_proof,
)
from necf_jax.provenance.proof.statement import (
    SIGNAL_COUNT,
    SIZES,
    Region,
    Statement,
    Thresholds,
    Witness,
    circuit_source,
    commit,
)
from necf_jax.provenance.records import MAX_RECORD_BYTES, one_of, record_format
from necf_jax.storage import StrPath, atomic_write, local_path
from necf_jax.storage.files import check_file, file_digest, new_folder

logger = get_logger(__name__)

SETUP, CIRCUIT = record_format("proof-setup", "setup.json"), "circuit.circom"
PROVING_KEY, VERIFICATION_KEY = "proving.key", "verification_key.json"
MAX_KEY_BYTES = 4 << 30
ZKEY_MAGIC = b"zkey"


class ProofSetup:
    """The keys in a set-up folder. The proving key is slow to load, so keep this object for many proofs."""

    def __init__(self, folder: StrPath) -> None:
        self.folder = local_path(folder, "a set-up")
        with SETUP.reading(self.folder) as fields:
            self.size: int = one_of(fields["size"], SIZES)
            self._digests = {name: bytes.fromhex(fields[name]) for name in (PROVING_KEY, VERIFICATION_KEY)}
        self._verifying_key = read_verification_key(self._checked_path(VERIFICATION_KEY))

    def __repr__(self) -> str:
        return f"ProofSetup({str(self.folder)!r}, regions of {self.size}×{self.size})"

    @classmethod
    @plain_arguments
    def create(cls, out: StrPath, *, size: int = 64, zkey: StrPath | None = None) -> "ProofSetup":
        """Make the folder `out` for regions of `size`×`size` pixels.

        `zkey` is the result of a snarkjs ceremony for this circuit. Without it the keys are made here, and
        whoever runs this could forge proofs.
        """
        source, out = circuit_source(size), local_path(out, "a set-up")
        zkey = None if zkey is None else local_path(zkey, "a ceremony's key")
        with new_folder(out) as folder:
            (folder / CIRCUIT).write_text(source)
            if zkey is None:
                proving_key, verifying_key = _local_keys(folder / CIRCUIT)
            else:
                proving_key, verifying_key = _ceremony_keys(folder / CIRCUIT, zkey, size)
            with as_input_error(out, "the proving key could not be written. Make room on the disk"):
                proving_key.save(str(folder / PROVING_KEY))
            with atomic_write(folder / VERIFICATION_KEY) as file:
                file.write(verifying_key.to_json().encode())
            digests = {name: file_digest(folder / name).hex() for name in (PROVING_KEY, VERIFICATION_KEY)}
            SETUP.write(folder, {"size": size, "local": zkey is None, **digests})
        setup = cls(out)
        setup._proving_key = proving_key
        return setup

    def _prove(self, statement: Statement, witness: Witness) -> dict[str, Any]:
        """Prove and then verify, since groth16py answers a false witness with an invalid proof."""
        key = self._proving_key
        logger.info("Proving a region of %d×%d pixels.", self.size, self.size)
        with as_input_error(self.folder / PROVING_KEY, "does not fit this statement. Run the set-up again"):
            proof = _proof(key, statement, witness)
        if not proof_verifies(self._verifying_key, proof, statement.signals()):
            raise VerificationError(
                f"{self.folder}: the new proof does not verify, so nothing was written. Run the set-up again."
            )
        return proof

    @cached_property
    def _proving_key(self) -> Any:
        path = self._checked_path(PROVING_KEY)
        logger.info("Loading the proving key (%d MB), which takes longest.", path.stat().st_size // 10**6)
        with as_input_error(path, "is not a proving key that this groth16py reads. Run the set-up again"):
            return import_groth16py().ProvingKey.load(str(path))

    def _checked_path(self, name: str) -> Path:
        path = self.folder / name
        check_file(path, "key", MAX_KEY_BYTES)
        if file_digest(path) != self._digests[name]:
            raise InputError(
                f"{path}: damaged, its digest is not that in {SETUP.name}. Restore it from a copy."
            )
        return path


def write_circuit(out: StrPath, size: int) -> None:
    """The circuit alone, for a ceremony."""
    source, out = circuit_source(size).encode(), local_path(out, "a circuit")
    if out.exists() and not (
        out.is_file() and out.stat().st_size == len(source) and out.read_bytes() == source
    ):
        raise InputError(f"{out}: already exists, and is never overwritten. Choose another name.")
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(out) as file:
        file.write(source)


def read_verification_key(path: Path) -> Any:
    check_file(path, "verification key", MAX_RECORD_BYTES)
    with as_input_error(path, f"damaged, or not a verification key. Name the set-up's {VERIFICATION_KEY}"):
        key = import_groth16py().VerifyingKey.from_snarkjs(path.read_text())
        if key.n_public != SIGNAL_COUNT:
            raise InputError(f"{path}: belongs to another circuit. Name the set-up's {VERIFICATION_KEY}.")
    return key


def _local_keys(circuit: Path) -> tuple[Any, Any]:
    library = import_groth16py()
    logger.warning(
        "Whoever runs a local set-up can forge proofs under its keys. It convinces only those who trust this "
        "machine; for others, import a ceremony's keys with `zkey`."
    )
    logger.info("Compiling the circuit and making its keys. Sizes from 64 take minutes.")
    with compiler_muted(), as_input_error(circuit, "could not be set up. Make room in the temporary folder"):
        return library.setup_circom(str(circuit), [library.circomlib_path(2)])


def _ceremony_keys(circuit: Path, zkey: Path, size: int) -> tuple[Any, Any]:
    """The keys in `zkey`, once they have proved a true statement of this circuit."""
    library = import_groth16py()
    check_file(zkey, "ceremony key", MAX_KEY_BYTES)
    with zkey.open("rb") as file:
        if file.read(len(ZKEY_MAGIC)) != ZKEY_MAGIC:
            raise InputError(f"{zkey}: not a .zkey file. Name the final key of a snarkjs Groth16 ceremony.")
    cause = f"damaged, or not for the circuit of size {size}. Hold the ceremony on this release's circuit"
    statement, witness = _true_statement(size)
    with compiler_muted(), as_input_error(zkey, cause):
        proving_key, verifying_key = library.import_zkey(str(zkey), str(circuit), [library.circomlib_path(2)])
        if verifying_key.n_public != SIGNAL_COUNT or not proof_verifies(
            verifying_key, _proof(proving_key, statement, witness), statement.signals()
        ):
            raise InputError(f"{zkey}: {cause}.")
    return proving_key, verifying_key


def _proof(proving_key: Any, statement: Statement, witness: Witness) -> dict[str, Any]:
    """The witness is computed and used in memory."""
    return snarkjs_proof(import_groth16py().prove(proving_key, statement.inputs() | witness.inputs()))


def _true_statement(size: int) -> tuple[Statement, Witness]:
    bits = np.random.default_rng(0).random((size, size)) < 0.5
    denoised = np.add.outer(3 * np.arange(size), 4 * np.arange(size))
    statement = Statement(
        commit(bits, 1), bytes(range(32)), "", Region(1, 2, size), Thresholds(5000, 1, 1, 1)
    )
    return statement, Witness(denoised + bits, denoised, bits, 1)
