"""The shipped model for raw photos, from scratch on the simulator. docs/model-card.md has its results.

necf train --config shipped_raw --workdir RUN --config.simulation.scenes=scenes
"""

from ml_collections import ConfigDict
from necf_jax.configs import default


def get_config() -> ConfigDict:
    config = default.get_config()
    config.source = "simulator"
    config.simulation.size = 96
    config.model = {"architecture": "compact", "channels": 1, "depth": 4, "width": 32}

    config.batch_size = 8
    config.num_steps = 8_000
    config.loss.update(triplet=0.0, frequency=0.0, simulated=1.0)
    config.optimizer.update(name="muon", learning_rate=4e-3, weight_decay=0.05, clip_norm=1.0)
    config.optimizer.update(schedule="linear", warmup_steps=30, decay_share=0.6)

    config.validation.share = 0.0
    config.log_every = 100
    config.checkpoint_every = 500
    return config.lock()
