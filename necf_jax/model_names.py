"""The names of the shipped models. This needs no Flax, which takes a while to import.

`default` is a pair of networks, `default-raw` and `default-processed`. Those three names mean the newest
generation. With a suffix, as in `default-v1` or `default-raw-v1`, they mean one generation for good.
"""

import os
from typing import NamedTuple

MODEL_FILE = "model.safetensors"  # In a run folder, and in each store that keeps a copy of its model.
KINDS = ("raw", "processed")
GENERATIONS = ("v3", "v2", "v1")  # The newest first. None is ever removed: stored fingerprints fit no other.
UNCHANGED = {"processed-v3": "processed-v2"}  # The networks that a generation keeps from the one before.


class Shipped(NamedTuple):
    kind: str | None  # None for the pair.
    generation: str | None  # None if the name leaves it open.

    @property
    def name(self) -> str:
        return "-".join(filter(None, ("default", *self)))

    @property
    def file(self) -> str:
        """Of one network of one generation."""
        stem = f"{self.kind}-{self.generation}"
        return f"{UNCHANGED.get(stem, stem)}.safetensors"

    def of_kind(self, kind: str) -> "Shipped":
        """The one network that serves photos of this kind."""
        return Shipped(self.kind or kind, self.generation or GENERATIONS[0])


def shipped(model: object) -> Shipped | None:
    """What `model` names, if it is one of these names. A `Path` never is."""
    every = (Shipped(kind, generation) for kind in (None, *KINDS) for generation in (None, *GENERATIONS))
    return next((one for one in every if isinstance(model, str) and one.name == model), None)


def is_hub_address(model: object) -> bool:
    """Whether it is `hf://OWNER/NAME`, of whose first two slashes `pathlib` leaves one."""
    return isinstance(model, str | os.PathLike) and str(model).startswith("hf:/")
