"""Every key, with its default. The other configs are a few overrides of this one.

necf train --config default --data dataset --workdir run
"""

from ml_collections import ConfigDict
from necf_jax.configs import shipped

from necf_jax.training.parts import REGISTERED


@shipped
def get_config() -> ConfigDict:
    from necf_jax.training.objective import default_weights  # Here, so that this file loads without JAX.

    config = ConfigDict()
    config.seed = 0

    # "dataset" reads --data. "simulator" draws fresh sensors on the fly, as `simulation` describes them.
    config.source = "dataset"
    config.simulation = ConfigDict()
    config.simulation.kind = "raw"  # Or "processed".
    config.simulation.size = 64
    config.simulation.scenes = ""  # A folder of images, used beside procedural scenes.
    config.simulation.mono_share = 0.5
    # Raw Bayer examples get defects, dark signal, autofocus pixels, tinted light and coarser values.
    # Hot pixels then count as evidence, on monochrome sensors too.
    config.simulation.flaws = False
    # The share of processed cameras that are phones, and of those the share that save HEVC (the heic extra).
    config.simulation.phone_share = 0.0
    config.simulation.hevc_share = 0.0
    config.simulation.web_share = 0.0  # The share of processed cameras whose photos a web site shrinks.
    config.simulation.photos_per_sensor = 1
    config.simulation.sensors_per_model = 2
    config.simulation.impostor_weight = 20.0
    # The error is divided by the output's strength to this power. With 2, a faint photo's gain of 1 % counts
    # as much as a clear one's.
    config.simulation.evenness = 1.0
    # How far, from 0 to 1, each target is scaled to a typical strength, so that weak cameras teach too.
    config.simulation.levelling = 0.0
    # Each batch is trained on in this many of its 8 rotations and flips, which saves simulating.
    config.simulation.uses = 1

    # For another network replace this whole, as in config.model = {"architecture": "MyNetwork", "width": 8}.
    config.model = ConfigDict()
    config.model.architecture = "dncnn"
    config.model.depth = 15
    config.model.width = 64
    config.model.batch_norm = False
    config.model.subpixel = True
    config.model.skip = True  # Predict the residual itself, and not the clean image.
    # A model file, run folder, .pth or shipped model to fine-tune. Its network is then used, and `model` is
    # not. "default" is default-processed for colour data, and default-raw for grey.
    config.init = ""
    # With True the network is `model`'s, and starts from each weight of `init` that fits by name and shape.
    config.init_partly = False
    # The operands of the convolutions: float32, tf32 or bfloat16. Weights, sums and losses are float32.
    config.precision = "float32"

    config.batch_size = 256  # Over all devices and hosts.
    config.photos_per_identity = 4
    config.crop_size = 128  # Stored crops that are larger are cut into tiles of this size.
    config.micro_batch_size = 32  # The most crops whose activations one device holds at once.
    config.num_steps = 0  # 0 leaves it to num_epochs.
    config.num_epochs = 100  # An epoch is as many crops as there are training photos.

    # The weight of each built-in or registered loss, such as loss.triplet. A weight of 0 costs nothing.
    config.loss = ConfigDict(default_weights() | dict.fromkeys(REGISTERED.names("loss", "batch_loss"), 0.0))
    config.loss.margin = 0.2  # Of the triplet loss.
    config.loss.miner = "batch_hard"  # Or a registered one. It picks that loss's triplets.
    config.loss.alpha = 1.0  # The frequency loss's focal exponent. With 0 it is the spatial squared error.
    config.loss.noise = 5.0  # The deviation of the noise that the denoising loss adds, on a 0-255 scale.

    config.optimizer = ConfigDict()
    # Any of optax's, such as "adamw", "sgd", "lion" or "muon", or a registered one. One that takes a
    # weight_decay gets ours. For the others, such as "adam" and "sgd", it is added to the gradient.
    config.optimizer.name = "adam"
    config.optimizer.learning_rate = 1e-3
    config.optimizer.weight_decay = 0.0
    # Its usual options, where None leaves optax's default, and then any others by name.
    config.optimizer.update(b1=None, b2=None, eps=None, momentum=None, nesterov=None)
    config.optimizer.options = ConfigDict()
    # The rate rises over warmup_steps, and holds. Over the last decay_share of the other steps it falls to
    # end_share of itself: as a "cosine", "linear" or "exponential". "rsqrt" falls from the warm-up on, as
    # 1 / √step, and "constant" does not fall. A registered schedule replaces all of this.
    config.optimizer.schedule = "cosine"
    config.optimizer.warmup_steps = 0
    config.optimizer.decay_share = 1.0
    config.optimizer.end_share = 0.0
    config.optimizer.clip_norm = 0.0  # The largest global norm of a gradient. 0 does not clip.
    # Above 0, as with 0.999, the run's model is a moving average of the weights, and that is validated.
    config.ema_decay = 0.0

    # Changes to each training batch, made on the devices. A registered one is turned on by its name.
    config.augment = ConfigDict(dict.fromkeys(REGISTERED.names("augmentation"), False))
    config.augment.gain = 0.0  # Each crop gets up to this many stops darker or brighter.
    config.augment.noise = 0.0  # Each gets white noise with up to this deviation, on a 0-255 scale.
    config.augment.turns = False  # An identity's crops and target share one of the 8 rotations and flips.

    config.validation = ConfigDict()
    config.validation.share = 0.2  # Of the cameras, held out. At least two are; 0 turns validation off.
    config.validation.cameras = ()  # The names of those to hold out, in place of that share.
    config.validation.crops = 512  # The most crops scored.
    config.validation.postprocess = True  # Zero-mean and Wiener filtering, as in extraction.

    config.log_every = 20
    config.checkpoint_every = 200  # Each is validated, except one that a signal causes.
    config.keep_checkpoints = 2  # The newest ones. The best is kept too.

    config.input = ConfigDict()
    # Whether the data set is kept in the devices' memory: "auto" (if it fits), "always" or "never".
    config.input.on_device = "auto"
    # These make the batches of a data set that is not kept there, and the simulator's.
    config.input.threads = 1  # Each makes whole batches, ahead of the devices.
    config.input.processes = 0  # Worker processes a host, each with that many threads. 0 uses none.
    return config.lock()
