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
    "load_model": "models.model_file",
    "save_model": "models.model_file",
    "simulate": "simulator.simulate",
    "Extractor": "extraction.extractor",
    "extract": "extraction.extract",
    "Gallery": "gallery.gallery",
    "evaluate": "evaluation.evaluate",
    "prepare": "dataset.prepare",
    "load_config": "training.config",
    "train": "training.loop",
    "export": "models.export.export",
    "focal_frequency_loss": "losses",
    "triplet_loss": "losses",
    "enroll_key": "provenance.key.signing",
    "sign_photo": "provenance.key.signing",
    "verify_signature": "provenance.key.signed",
    "ProofSetup": "provenance.proof.setup",
    "enroll_identity": "provenance.proof.proving",
    "prove_photo": "provenance.proof.proving",
    "verify_proof": "provenance.proof.proved",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from necf_jax.dataset.prepare import prepare as prepare
    from necf_jax.errors import InputError as InputError
    from necf_jax.errors import VerificationError as VerificationError
    from necf_jax.evaluation.evaluate import evaluate as evaluate
    from necf_jax.extraction.extract import extract as extract
    from necf_jax.extraction.extractor import Extractor as Extractor
    from necf_jax.gallery.gallery import Gallery as Gallery
    from necf_jax.losses import focal_frequency_loss as focal_frequency_loss
    from necf_jax.losses import triplet_loss as triplet_loss
    from necf_jax.models.dncnn import DnCNN as DnCNN
    from necf_jax.models.export.export import export as export
    from necf_jax.models.model import Model as Model
    from necf_jax.models.model_file import load_model as load_model
    from necf_jax.models.model_file import save_model as save_model
    from necf_jax.ops.blocks import BlockFilter as BlockFilter
    from necf_jax.provenance.key.signed import verify_signature as verify_signature
    from necf_jax.provenance.key.signing import enroll_key as enroll_key
    from necf_jax.provenance.key.signing import sign_photo as sign_photo
    from necf_jax.provenance.proof.proved import verify_proof as verify_proof
    from necf_jax.provenance.proof.proving import enroll_identity as enroll_identity
    from necf_jax.provenance.proof.proving import prove_photo as prove_photo
    from necf_jax.provenance.proof.setup import ProofSetup as ProofSetup
    from necf_jax.simulator.simulate import simulate as simulate
    from necf_jax.training.config import load_config as load_config
    from necf_jax.training.loop import train as train


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'necf_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"necf_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
