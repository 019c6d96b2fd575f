"""The paper's run: 15 layers of 64 channels, batches of 2048 crops of 256×256, both losses, 100 epochs.

    necf train --config ablation:subpixel_denoiser --data dataset --workdir subpixel_denoiser
    necf train --config paper --data dataset --workdir frequency --config.init=subpixel_denoiser

The paper starts from a pretrained denoiser, and its learning rate is one for fine-tuning. It reports
AUC 99.80 % and EER 1.656 % after training on 150,000 iPhone RAW photos, which are not public.
Batch normalisation is in the paper's figure and not in the released network, so it is off.
"""

from ml_collections import ConfigDict
from necf_jax.configs import default, shipped


@shipped
def get_config() -> ConfigDict:
    config = default.get_config()
    config.batch_size = 2048
    config.crop_size = 256
    config.micro_batch_size = 8
    config.num_epochs = 100
    config.loss.margin = 0.2
    config.optimizer.learning_rate = 1e-5
    config.optimizer.weight_decay = 1e-6
    config.optimizer.schedule = "constant"
    config.log_every = 10
    config.checkpoint_every = 100
    return config
