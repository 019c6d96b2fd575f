"""The shipped model for processed photos, from scratch on the simulator. See docs/reference/model-card.md.

necf train --config shipped_processed --workdir processed --config.simulation.scenes=scenes

It needs the heic extra. `shipped_processed:v1` has the settings of the first shipped model.
"""

from ml_collections import ConfigDict
from necf_jax.configs import shipped, shipped_raw


@shipped
def get_config(generation: str = "v2") -> ConfigDict:
    config = shipped_raw.get_config("v2" if generation == "v3" else generation)  # `default-v3` kept v2's.
    config.simulation.update(kind="processed", mono_share=0.03)
    config.model.channels = 3
    if generation == "v1":
        config.num_steps = 8_500
    else:
        config.simulation.update(phone_share=0.7, hevc_share=0.65, web_share=0.3)
        config.simulation.update(levelling=0.7, uses=8)
        config.num_steps = 52_000
    return config
