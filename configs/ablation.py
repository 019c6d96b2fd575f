"""The rows of the paper's Table 1, as `ablation:ROW`. Each adds one thing to the row before.

    necf train --config ablation:denoiser --data dataset --workdir denoiser
    necf train --config ablation:triplet --data dataset --workdir triplet --config.init=denoiser

| ROW           | Adds                                       | Starts from         | The paper's AUC, EER |
|---------------|--------------------------------------------|---------------------|----------------------|
| `denoiser`    | DnCNN, trained to remove Gaussian noise    |                     | 54.29 %, 47.31 %     |
| `triplet`     | the batch-hard triplet loss                | `denoiser`          | 88.82 %, 18.53 %     |
| `spatial`     | squared error to the pseudo ground truth   | `denoiser`          | 99.58 %, 3.003 %     |
| `subpixel`    | pixel shuffle                              | `subpixel_denoiser` | 99.73 %, 2.645 %     |
| `frequency`   | the focal frequency loss, for that error   | `subpixel_denoiser` | 99.75 %, 2.345 %     |
| `postprocess` | zero-mean and Wiener filtering: `paper`    | `subpixel_denoiser` | 99.80 %, 1.656 %     |

The last two train alike, and differ in validation. Evaluate the others with --no-postprocess.
"""

from typing import Any

from ml_collections import ConfigDict
from necf_jax.configs import paper, shipped

from necf_jax.errors import InputError

_FREQUENCY = {"validation.postprocess": False}
_SUBPIXEL = _FREQUENCY | {"loss.alpha": 0.0}
_SPATIAL = _SUBPIXEL | {"model.subpixel": False}
_TRIPLET = _SPATIAL | {"loss.frequency": 0.0}
_DENOISER = _TRIPLET | {
    "loss.triplet": 0.0,
    "loss.denoising": 1.0,
    "batch_size": 128,
    "photos_per_identity": 1,
    "crop_size": 64,
    "num_epochs": 50,
    "optimizer.learning_rate": 1e-3,
    "optimizer.schedule": "cosine",
    "optimizer.warmup_steps": 100,
    "optimizer.clip_norm": 1.0,
}
ROWS: dict[str, dict[str, Any]] = {
    "denoiser": _DENOISER,
    "triplet": _TRIPLET,
    "spatial": _SPATIAL,
    "subpixel_denoiser": _DENOISER | {"model.subpixel": True},
    "subpixel": _SUBPIXEL,
    "frequency": _FREQUENCY,
    "postprocess": {},
}


@shipped
def get_config(row: str = "") -> ConfigDict:
    if row not in ROWS:
        raise InputError(f"ablation:{row}: no such row. Give ablation:ROW, with one of {', '.join(ROWS)}.")
    config = paper.get_config()
    config.update_from_flattened_dict(ROWS[row])
    return config
