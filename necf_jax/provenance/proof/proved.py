"""A proved photo's folder: the public half, its proof and the public inputs. Verifying needs no JAX."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from necf_jax.errors import VerificationError
from necf_jax.provenance.proof.backend import proof_verifies
from necf_jax.provenance.proof.identity import read_identity
from necf_jax.provenance.proof.setup import read_verification_key
from necf_jax.provenance.proof.statement import SIGNAL_COUNT, Statement
from necf_jax.provenance.records import MAX_IMAGE_BYTES, MAX_RECORD_BYTES, record_format
from necf_jax.storage import StrPath, atomic_write, local_path
from necf_jax.storage.files import check_file, file_digest

PROVED = replace(record_format("proved-photo", "proved.json", 2), checksum_since=2)
PROOF, SIGNALS = "proof.json", "public.json"
IMAGES = ("photo.dng", "photo.png", "photo.tif")
# For each public input, what the proof is for if that input differs from the verifier's.
DIFFERENCES = (
    "another version of the statement",
    "another identity",
    *["another photo"] * 2,
    *["another context"] * 2,
    *["another region"] * 3,
    *["other thresholds"] * 4,
)


def write_proved(
    folder: Path, image: bytes, suffix: str, statement: Statement, proof: dict[str, Any]
) -> None:
    name, signals = f"photo{suffix}", list(map(str, statement.signals()))
    files = {name: image, PROOF: json.dumps(proof, indent=1).encode(), SIGNALS: json.dumps(signals).encode()}
    for file_name, content in files.items():
        with atomic_write(folder / file_name) as file:
            file.write(content)
    PROVED.write(folder, {"photo": name})


def verify_proof(proved: StrPath, identity: StrPath, verification_key: StrPath, *, context: str = "") -> Path:
    """The path of the photo that the folder `proved` proves, or a `VerificationError`.

    `identity` is the camera's identity.json and `verification_key` the set-up's verification_key.json. Both
    must come from a source that you trust, and not with the proof.
    """
    folder, identity = local_path(proved, "a proof"), local_path(identity, "an identity")
    verification_key = local_path(verification_key, "a verification key")
    camera, key = read_identity(identity), read_verification_key(verification_key)
    name = PROVED.read(folder).get("photo")
    if name not in IMAGES:
        raise VerificationError(f"{folder / PROVED.name}: damaged, it names no photo.")
    for file_name, limit in ((name, MAX_IMAGE_BYTES), (PROOF, MAX_RECORD_BYTES), (SIGNALS, MAX_RECORD_BYTES)):
        check_file(folder / file_name, "part of a proof", limit)

    signals = camera.statement(file_digest(folder / name), context).signals()
    claimed = _load_json(folder / SIGNALS)
    if not isinstance(claimed, list) or len(claimed) != SIGNAL_COUNT:
        raise VerificationError(f"{folder / SIGNALS}: damaged, it does not list the statement's inputs.")
    for ours, theirs, difference in zip(signals, claimed, DIFFERENCES, strict=True):
        if str(ours) != theirs:
            raise VerificationError(f"{folder}: the proof does not verify. It is for {difference}.")
    if not proof_verifies(key, _load_json(folder / PROOF), signals):
        raise VerificationError(
            f"{folder}: the proof does not verify. It is malformed, false, or made under another set-up."
        )
    return folder / name


def _load_json(path: Path) -> Any:
    """What the file holds, or None if that is not JSON."""
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        return None
