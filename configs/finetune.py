"""Adapts a shipped model to your cameras, in a few minutes on a CPU.

    necf prepare photos --out crops --grid 2    # Add --colour for JPEG or HEIC photos.
    necf train --config finetune --data crops --workdir tuned

docs/guides/training.md says what to expect.
"""

from ml_collections import ConfigDict
from necf_jax.configs import default, shipped


@shipped
def get_config() -> ConfigDict:
    config = default.get_config()
    config.init = "default"
    config.batch_size = 32
    config.crop_size = 64
    config.num_steps = 400
    # The pseudo ground truth comes from the wavelet filter, which the shipped models already beat.
    config.loss.update(triplet=0.0, frequency=0.0, separation=1.0)
    config.optimizer.update(learning_rate=5e-4, warmup_steps=20, clip_norm=1.0)
    config.log_every = 50
    config.checkpoint_every = 100
    return config
