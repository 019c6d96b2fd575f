"""The README of a folder for a model hub. It is public, so it names no folder or photo."""

import json
from typing import Any

import numpy as np

from necf_jax import __version__
from necf_jax.model_names import is_hub_address, shipped
from necf_jax.models.model import Model
from necf_jax.models.network import Forward, is_built_in
from necf_jax.photos.entries import is_path
from necf_jax.storage import as_place

CARD = """\
---
library_name: necf_jax
pipeline_tag: image-feature-extraction
tags: [jax, flax, prnu, camera-identification, image-forensics]
---

# Camera fingerprint network

This network extracts a sensor's noise pattern from a photo, to tell which camera took it. It takes {photos}.
necf_jax {version} wrote it.

```python
import necf_jax
{imports}
print(necf_jax.compare("first-photo", "second-photo", "hf://OWNER/NAME").verdict)
```

| | |
|---|---|
{rows}

## Limits

A score is evidence, not proof. Resizing, compression and a phone's processing can erase the pattern, and a
watermark or a pattern that one camera model shares can imitate it. Measure the error rates on your own
cameras. A fingerprint can link photos to their owner, so treat it as personal data.
"""


def model_card(model: Model, source: Any) -> str:
    """From the model's notes and, if `source` is a run or in one, from its validation at that step."""
    notes = dict(model.notes)
    rows = {
        "Network": f"`{json.dumps(model.spec)}`",
        "Weights": f"{sum(map(np.size, model.arrays.values())):,}",
        "Digest": f"`{model.digest}`",
    }
    is_trained = notes.get("source") == "necf train"
    if is_trained:
        data = notes["data"]
        rows["Steps of training"] = f"{notes['step']:,}"
        rows["Trained on"] = "simulated photos" if data == "simulator" else f"data with the digest `{data}`"
        rows |= {"Fine-tuned from": notes["config"]["init"]} if notes["config"]["init"] else {}
    elif "source" in notes:
        rows["Source"] = notes["source"]
    rows |= _validation(source, notes.get("step"))
    card = CARD.format(
        photos="RGB photos" if Forward.of(model.network).channels == 3 else "a mosaic or grey photos",
        version=__version__,
        imports="" if is_built_in(model.network) else "# Import and register the network's class here.\n",
        rows="\n".join(f"| {name} | {value} |" for name, value in rows.items()),
    )
    if is_trained:
        card += f"\n## Config\n\n```json\n{json.dumps(notes['config'], indent=2)}\n```\n"
    return card


def _validation(source: Any, step: int | None) -> dict[str, str]:
    if not is_path(source) or shipped(source) or is_hub_address(source):
        return {}
    from necf_jax.training.comparison import compare_runs  # Training takes a while to import.
    from necf_jax.training.plan import RUN

    place = as_place(source).absolute()
    run = next(
        (one for one in (place, place.parent, place.parent.parent) if one.is_dir() and RUN.is_in(one)), None
    )
    if run is None:
        return {}
    (curves,) = (one["curves"] for one in compare_runs(run)["runs"].values())
    scores = {name: dict(curves.get(f"validation_{name}", ())).get(step) for name in ("auc", "eer")}
    return {f"Validation {name.upper()}": f"{100 * x:.2f} %" for name, x in scores.items() if x is not None}
