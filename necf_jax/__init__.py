"""Which camera took this photo? Sensor fingerprints in JAX.

The names in `__all__` are the public interface. `ops`, `losses`, `metrics` and `models` are the pure JAX
library, and the others are the jobs built on it. Each is imported when first used, so that the command's help
and the verifiers start without JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from necf_jax.runtime.startup import avoid_fft_deadlock as _avoid_fft_deadlock

__version__ = "0.3.0"

_avoid_fft_deadlock()

_MODULES = ("losses", "metrics", "models", "ops")
_HOMES = {
    "InputError": "errors",
    "VerificationError": "errors",
    "BlockFilter": "ops.blocks",
    "Triplets": "losses",
    "focal_frequency_loss": "losses",
    "triplet_loss": "losses",
    "DnCNN": "models.dncnn",
    "Model": "models.model",
    "load_model": "models.model_file",
    "save_model": "models.model_file",
    "export": "exporting.export",
    "PhotoInMemory": "photos.entries",
    "Photo": "photos.photo",
    "simulate": "simulator.simulate",
    "Extractor": "extraction.extractor",
    "Settings": "extraction.extractor",
    "extract": "extraction.extract",
    "prepare": "dataset.prepare",
    "NecfCrops": "dataset.necf_crops",
    "load_config": "training.config",
    "train": "training.loop",
    "compare_runs": "training.comparison",
    "register_part": "training.parts",
    "Trainer": "training.trainer",
    "TrainState": "training.step",
    "evaluate": "evaluation.evaluate",
    "load_report": "evaluation.report_folder",
    "Report": "evaluation.report_folder",
    "Result": "evaluation.report_folder",
    "cluster": "clustering.cluster",
    "Gallery": "gallery.gallery",
    "Camera": "gallery.store",
    "Enrolment": "gallery.enrolment",
    "Answer": "gallery.answer",
    "Score": "gallery.answer",
    "Calibration": "gallery.calibration",
    "Strength": "gallery.thresholds",
    "compare": "gallery.pairs",
    "JointAnswer": "gallery.together",
    "PairAnswer": "gallery.pairs",
    "enroll_key": "provenance.key.signing",
    "sign_photo": "provenance.key.signing",
    "Margin": "provenance.key.margin",
    "verify_signature": "provenance.key.signatures",
    "ProofSetup": "provenance.proof.setup",
    "IdentityMargin": "provenance.proof.proving",
    "enroll_identity": "provenance.proof.proving",
    "prove_photo": "provenance.proof.proving",
    "prove_photos": "provenance.proof.proving",
    "verify_proof": "provenance.proof.proved",
}
__all__ = sorted([*_MODULES, *_HOMES])

if TYPE_CHECKING:
    from necf_jax import losses, metrics, models, ops  # noqa: F401
    from necf_jax.clustering.cluster import cluster as cluster
    from necf_jax.dataset.necf_crops import NecfCrops as NecfCrops
    from necf_jax.dataset.prepare import prepare as prepare
    from necf_jax.errors import InputError as InputError
    from necf_jax.errors import VerificationError as VerificationError
    from necf_jax.evaluation.evaluate import evaluate as evaluate
    from necf_jax.evaluation.report_folder import Report as Report
    from necf_jax.evaluation.report_folder import Result as Result
    from necf_jax.evaluation.report_folder import load_report as load_report
    from necf_jax.exporting.export import export as export
    from necf_jax.extraction.extract import extract as extract
    from necf_jax.extraction.extractor import Extractor as Extractor
    from necf_jax.extraction.extractor import Settings as Settings
    from necf_jax.gallery.answer import Answer as Answer
    from necf_jax.gallery.answer import Score as Score
    from necf_jax.gallery.calibration import Calibration as Calibration
    from necf_jax.gallery.enrolment import Enrolment as Enrolment
    from necf_jax.gallery.gallery import Gallery as Gallery
    from necf_jax.gallery.pairs import PairAnswer as PairAnswer
    from necf_jax.gallery.pairs import compare as compare
    from necf_jax.gallery.store import Camera as Camera
    from necf_jax.gallery.thresholds import Strength as Strength
    from necf_jax.gallery.together import JointAnswer as JointAnswer
    from necf_jax.losses import Triplets as Triplets
    from necf_jax.losses import focal_frequency_loss as focal_frequency_loss
    from necf_jax.losses import triplet_loss as triplet_loss
    from necf_jax.models.dncnn import DnCNN as DnCNN
    from necf_jax.models.model import Model as Model
    from necf_jax.models.model_file import load_model as load_model
    from necf_jax.models.model_file import save_model as save_model
    from necf_jax.ops.blocks import BlockFilter as BlockFilter
    from necf_jax.photos.entries import PhotoInMemory as PhotoInMemory
    from necf_jax.photos.photo import Photo as Photo
    from necf_jax.provenance.key.margin import Margin as Margin
    from necf_jax.provenance.key.signatures import verify_signature as verify_signature
    from necf_jax.provenance.key.signing import enroll_key as enroll_key
    from necf_jax.provenance.key.signing import sign_photo as sign_photo
    from necf_jax.provenance.proof.proved import verify_proof as verify_proof
    from necf_jax.provenance.proof.proving import IdentityMargin as IdentityMargin
    from necf_jax.provenance.proof.proving import enroll_identity as enroll_identity
    from necf_jax.provenance.proof.proving import prove_photo as prove_photo
    from necf_jax.provenance.proof.proving import prove_photos as prove_photos
    from necf_jax.provenance.proof.setup import ProofSetup as ProofSetup
    from necf_jax.simulator.simulate import simulate as simulate
    from necf_jax.training.comparison import compare_runs as compare_runs
    from necf_jax.training.config import load_config as load_config
    from necf_jax.training.loop import train as train
    from necf_jax.training.parts import register_part as register_part
    from necf_jax.training.step import TrainState as TrainState
    from necf_jax.training.trainer import Trainer as Trainer


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"necf_jax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'necf_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"necf_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
