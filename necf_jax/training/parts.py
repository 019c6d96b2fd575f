"""The user's own parts of a run: losses, a miner, an optimiser, a schedule and augmentations.

A config names each part that a run uses, whether it was registered or given to `train`. So a run records its
parts with its config, and cannot resume without them. This loads without JAX.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, TypeVar, get_args

from necf_jax.errors import InputError

Kind = Literal["loss", "batch_loss", "miner", "optimizer", "schedule", "augmentation"]
Table = dict[tuple[str, str], tuple[Kind, Any]]  # Each part with its kind, by `key_of`.
Function = TypeVar("Function", bound=Callable[..., Any])

UNREGISTERED = (
    "If it is your own, give it to `train()`, or put @necf_jax.register_part above it and `import` that file."
)

_registered: Table = {}


def register_part(kind: Kind, name: str | None = None) -> Callable[[Function], Function]:
    """A decorator that lets a config name your own function, by `name` or else by the function's name.

    A function with an argument `config` also gets the run's config, and a schedule may take `num_steps`.

    Args:
        kind: what the function is, which says how a config turns it on.

            - `"loss"` or `"batch_loss"`: `(residuals, batch) -> losses`, with its weight as `loss.NAME`.
            - `"miner"`: `(distances, identities) -> losses.Mined`, named by `loss.miner`.
            - `"optimizer"`: `(learning_rate, **options) -> optax optimiser`, named by `optimizer.name`.
            - `"schedule"`: `step -> learning rate`, named by `optimizer.schedule`.
            - `"augmentation"`: `(key, batch) -> batch`, turned on by `augment.NAME`.
    """
    if kind not in get_args(Kind):
        kinds = ", ".join(map(repr, get_args(Kind)))
        raise InputError(f"{kind!r:.60} is no kind of part. Write @register_part(KIND), with one of {kinds}.")

    def register(function: Function) -> Function:
        key = checked_part(kind, name or getattr(function, "__name__", ""), function)
        _registered[key] = kind, function
        return function

    return register


def checked_part(kind: Kind, name: str, function: object) -> tuple[str, str]:
    if not callable(function):
        raise InputError(f"the {kind} {name} is {function!r:.60}. Give a function.")
    if not (isinstance(name, str) and name.isidentifier()) or is_taken(kind, name):
        raise InputError(
            f"a {kind} cannot be called {name!r}. Use letters, digits and _, and no name that is built in."
        )
    return key_of(kind, name)


def is_taken(kind: Kind, name: str) -> bool:
    """Whether the name means something already, to a config or in the log."""
    from ml_collections import ConfigDict

    from necf_jax.training.augmentation import AUGMENTATIONS
    from necf_jax.training.objective import LOSS_TERMS, MINER
    from necf_jax.training.optimizer import SCHEDULES, optax_optimizer

    if kind == "optimizer":
        return optax_optimizer(name) is not None
    taken = {"miner": [MINER], "schedule": SCHEDULES, "augmentation": [*AUGMENTATIONS]}
    others = [*LOSS_TERMS, "margin", "alpha", "noise", "miner", "validation"]
    return name in taken.get(kind, others) or hasattr(ConfigDict, name)


@dataclass(frozen=True)
class Parts:
    """What was given to `train`, in front of what is registered."""

    given: Table = field(default_factory=dict)
    network: Any = None  # In place of the one that the config's `model` would build.

    def names(self, *kinds: Kind) -> list[str]:
        return sorted(name for (_, name), (kind, _) in (_registered | self.given).items() if kind in kinds)

    def find(self, kind: Kind, name: str, **context: Any) -> Any:
        """The part, with as much of `context` as it has arguments for. None if there is none."""
        found, part = (_registered | self.given).get(key_of(kind, name), (None, None))
        if found != kind:
            return None
        if not callable(part):  # A ready-made optimiser.
            return part
        wanted = {key: value for key, value in context.items() if key in inspect.signature(part).parameters}
        return partial(part, **wanted) if wanted else part


def key_of(kind: Kind, name: str) -> tuple[str, str]:
    """Both kinds of loss have their weights under `loss`, so they share their names."""
    return kind.removeprefix("batch_"), name


REGISTERED = Parts()
