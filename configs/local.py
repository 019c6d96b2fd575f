"""The paper's network and losses, shrunk to train from scratch in a minute or two on two CPU cores.

    necf simulate --out photos --cameras 8 --photos 12 --size 256
    necf prepare photos --out dataset
    necf train --config local --data dataset --workdir run

docs/tutorial.md gives the accuracy to expect.
"""

from ml_collections import ConfigDict
from necf_jax.configs import default, shipped


@shipped
def get_config() -> ConfigDict:
    config = default.get_config()
    config.model.depth = 5
    config.model.width = 32
    config.batch_size = 32
    config.crop_size = 64
    config.num_steps = 1000
    config.optimizer.learning_rate = 2e-3
    config.optimizer.warmup_steps = 20
    config.optimizer.clip_norm = 1.0
    config.validation.crops = 256
    config.log_every = 50
    config.checkpoint_every = 250
    return config
