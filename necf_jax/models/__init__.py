"""The networks, the protocol that makes any Flax module one, and the model file."""

from necf_jax.models.compact import Compact
from necf_jax.models.dncnn import DnCNN, Noiseprint
from necf_jax.models.model import Model, to_nnx
from necf_jax.models.model_file import load_model, save_model
from necf_jax.models.network import Network, register
from necf_jax.models.strided import Strided

__all__ = [
    "Compact",
    "DnCNN",
    "Model",
    "Network",
    "Noiseprint",
    "Strided",
    "load_model",
    "register",
    "save_model",
    "to_nnx",
]
