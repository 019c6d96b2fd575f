"""The shipped model for processed photos, from scratch on the simulator. docs/model-card.md has its results.

necf train --config shipped_processed --workdir RUN --config.simulation.scenes=scenes
"""

from ml_collections import ConfigDict
from necf_jax.configs import shipped_raw


def get_config() -> ConfigDict:
    config = shipped_raw.get_config()
    config.simulation.update(kind="processed", mono_share=0.03)
    config.model.channels = 3
    config.num_steps = 8_500
    return config
