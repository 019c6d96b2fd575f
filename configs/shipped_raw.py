"""The shipped models for raw photos, on the simulator. See docs/reference/model-card.md.

necf train --config shipped_raw:v3 --workdir raw --config.simulation.scenes=scenes

That makes `default-raw-v3`, starting from `default-raw-v2`. Plain `shipped_raw` makes that one from scratch,
and `shipped_raw:v1` has the settings of the first.
"""

from ml_collections import ConfigDict
from necf_jax.configs import default, shipped

from necf_jax.errors import InputError


@shipped
def get_config(generation: str = "v2") -> ConfigDict:
    if generation not in ("v1", "v2", "v3"):
        raise InputError(f"there is no shipped model {generation!r}. Give v1, v2 or v3.")
    config = default.get_config()
    config.source = "simulator"
    config.simulation.size = 96
    config.batch_size = 8
    config.loss.update(triplet=0.0, frequency=0.0, simulated=1.0)
    config.optimizer.update(name="muon", weight_decay=0.05, clip_norm=1.0, schedule="linear", decay_share=0.6)
    config.validation.share = 0.0
    if generation == "v1":
        config.model = {"architecture": "compact", "channels": 1, "depth": 4, "width": 32}
        config.optimizer.update(learning_rate=4e-3, warmup_steps=30)
        config.update(num_steps=8_000, log_every=100, checkpoint_every=500)
    else:
        config.model = {"architecture": "strided", "channels": 1, "depth": 4, "width": 48, "coarse_width": 64}
        config.simulation.update(size=128, uses=4, evenness=1.5)
        config.optimizer.update(learning_rate=1.5e-3, warmup_steps=100, decay_share=0.8)
        config.update(num_steps=88_000, log_every=200, checkpoint_every=2_000)
    if generation == "v3":
        config.update(init="default-raw-v2", init_partly=True, num_steps=160_000)
        config.model.update(depth=3, colour_width=8)
        config.simulation.update(flaws=True, mono_share=0.45)
        config.optimizer.update(learning_rate=1e-3, decay_share=1.0)
    return config.lock()
