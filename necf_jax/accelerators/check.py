"""Running every program on the devices found, and comparing its result with the CPU's."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np

from necf_jax.accelerators import references, trials
from necf_jax.accelerators.trials import Outcome, Trial
from necf_jax.errors import VerificationError
from necf_jax.runtime.chips import peak_flops
from necf_jax.runtime.costs import flops_by_precision
from necf_jax.runtime.devices import enable_compilation_cache
from necf_jax.runtime.hosts import gather, warn_of_idle_gpus

_ROW = "{:<28}{:>9}{:>9}  {:<10}{:>22}{:>9}"


def check_devices(chosen: Sequence[Trial] | None = None) -> Iterator[str]:
    """The lines of a report, as each trial ends, and then a `VerificationError` if any failed.

    Every host makes this call. Errors are the worst of all hosts, and speeds are this host's.
    """
    references.host_cpu()
    enable_compilation_cache()
    warn_of_idle_gpus()
    device, hosts = jax.local_devices()[0], jax.process_count()
    sizes = trials.ON_CPU if device.platform == "cpu" else trials.ON_ACCELERATOR
    where = f" on {hosts} hosts" if hosts > 1 else ""
    yield f"{jax.device_count()} × {device.device_kind}{where}, with JAX {jax.__version__}"
    if device.platform == "cpu":
        yield "JAX found no GPU or TPU. To use one, install the cuda12, cuda13 or tpu extra."
    yield _ROW.format("", "Error", "Allowed", "", "Speed", "Of peak")
    failed, chatter = [], logging.getLogger("necf_jax.extraction")
    level = chatter.level
    chatter.setLevel(logging.WARNING)
    try:
        for own in (outcome for trial in chosen or trials.TRIALS for outcome in trial(sizes)):
            outcome = replace(own, error=float(np.max(gather(own.error))))
            if not outcome.passed:
                failed.append(outcome.name)
            errors = (
                f"{outcome.error:.1e}",
                f"{outcome.tolerance:.1e}",
                "ok" if outcome.passed else "MISMATCH",
            )
            yield _ROW.format(outcome.name, *errors, outcome.speed, share_of_peak(outcome, device)).rstrip()
    finally:
        chatter.setLevel(level)
    if failed:
        raise VerificationError(
            f"{device.device_kind} does not give the CPU's result in: {'; '.join(failed)}. Do not rely on "
            "those programs here. Try another version of JAX and of the driver, and report this table."
        )


def share_of_peak(outcome: Outcome, device: jax.Device) -> str:
    """The time that its convolutions and products would take at the device's peak, over the time it took."""
    least = 0.0
    for traced, times in outcome.programs:
        for precision, count in flops_by_precision(traced.jaxpr.jaxpr).items():
            least += times * count / (peak_flops(device, precision) or np.inf)
    return f"{100 * least / outcome.seconds:.1f} %" if least else ""
