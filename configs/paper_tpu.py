"""The paper's run on a Cloud TPU slice, with bfloat16 convolutions.

necf compile --config paper_tpu --slice v5e-8
launch/tpu.sh NAME ZONE --config paper_tpu --data dataset --workdir run --config.init=subpixel_denoiser
"""

from ml_collections import ConfigDict
from necf_jax.configs import paper, shipped


@shipped
def get_config() -> ConfigDict:
    config = paper.get_config()
    config.precision = "bfloat16"
    config.micro_batch_size = 32
    config.input.threads = 8  # See "Input threads" in docs/reference/configs.md.
    return config
