"""The paper's run on NVIDIA GPUs of 16 GB or more, with bfloat16 convolutions.

launch/machine.sh --config paper_gpu --data dataset --workdir run --config.init=subpixel_denoiser
"""

from ml_collections import ConfigDict
from necf_jax.configs import paper, shipped


@shipped
def get_config() -> ConfigDict:
    config = paper.get_config()
    config.precision = "bfloat16"
    config.micro_batch_size = 64
    config.input.threads = 16  # See "Input threads" in docs/reference/configs.md.
    return config
