"""Which camera took this photo? Sensor fingerprints in JAX.

The names in `__all__` are the public interface. Each is imported when first used, so that `necf --help` and
the verifiers start without JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "VerificationError": "errors",
    "BlockFilter": "ops.blocks",
    "DnCNN": "models.dncnn",
    "Model": "models.model",
    "load_model": "models.files",
    "save_model": "models.files",
    "simulate": "data.simulator.simulate",
    "Extractor": "fingerprint.extractor",
    "extract": "fingerprint.extract",
    "Gallery": "fingerprint.gallery.gallery",
    "evaluate": "evaluation.evaluate",
    "prepare": "training.prepare",
    "load_config": "training.config",
    "train": "training.loop",
    "export": "training.export",
    "focal_frequency_loss": "training.losses",
    "triplet_loss": "training.losses",
    "enroll_key": "provenance.key.enroll",
    "sign_photo": "provenance.key.sign",
    "verify_signature": "provenance.key.signed",
    "ProofSetup": "provenance.proof.setup",
    "enroll_identity": "provenance.proof.enroll",
    "prove_photo": "provenance.proof.prove",
    "verify_proof": "provenance.proof.proved",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from necf_jax.data.simulator.simulate import simulate as simulate
    from necf_jax.errors import InputError as InputError
    from necf_jax.errors import VerificationError as VerificationError
    from necf_jax.evaluation.evaluate import evaluate as evaluate
    from necf_jax.fingerprint.extract import extract as extract
    from necf_jax.fingerprint.extractor import Extractor as Extractor
    from necf_jax.fingerprint.gallery.gallery import Gallery as Gallery
    from necf_jax.models.dncnn import DnCNN as DnCNN
    from necf_jax.models.files import load_model as load_model
    from necf_jax.models.files import save_model as save_model
    from necf_jax.models.model import Model as Model
    from necf_jax.ops.blocks import BlockFilter as BlockFilter
    from necf_jax.provenance.key.enroll import enroll_key as enroll_key
    from necf_jax.provenance.key.sign import sign_photo as sign_photo
    from necf_jax.provenance.key.signed import verify_signature as verify_signature
    from necf_jax.provenance.proof.enroll import enroll_identity as enroll_identity
    from necf_jax.provenance.proof.prove import prove_photo as prove_photo
    from necf_jax.provenance.proof.proved import verify_proof as verify_proof
    from necf_jax.provenance.proof.setup import ProofSetup as ProofSetup
    from necf_jax.training.config import load_config as load_config
    from necf_jax.training.export import export as export
    from necf_jax.training.loop import train as train
    from necf_jax.training.losses import focal_frequency_loss as focal_frequency_loss
    from necf_jax.training.losses import triplet_loss as triplet_loss
    from necf_jax.training.prepare import prepare as prepare


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'necf_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"necf_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
