"""What a compiled program costs one chip, and the least time in which the chip could run it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jax

from necf_jax.accelerators import hlo
from necf_jax.runtime.chips import GIB, Chip
from necf_jax.runtime.costs import flops_by_precision

_ROW = "{:<18}{:>6}{:>8}{:>11}{:>10}{:>12}{:>11}  {:<13}{:>10}{:>10}"
HEADING = _ROW.format(
    "", "Runs", "GiB", "GFLOP", "MB moved", "MB received", "Least ms", "set by", "Mcycles", "Temp GiB"
)


@dataclass(frozen=True)
class Cost:
    """What one run of a program costs one chip."""

    memory: int  # Bytes of arguments, results, temporaries and code.
    temporaries: int
    flops: Counter[str]  # By precision.
    totals: hlo.Totals
    chips: int  # That run it together.

    @classmethod
    def of(cls, traced: jax.stages.Traced, compiled: jax.stages.Compiled) -> "Cost":
        use = compiled.memory_analysis()
        assert use is not None
        held = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
        return cls(
            held + use.temp_size_in_bytes + use.generated_code_size_in_bytes,
            use.temp_size_in_bytes,
            flops_by_precision(traced.jaxpr.jaxpr),
            hlo.totals(compiled.as_text() or ""),
            jax.tree.leaves(compiled.input_shardings)[0].num_devices,
        )

    @property
    def received(self) -> float:
        """Bytes from other chips: the collectives' results, less the share that is the chip's own."""
        results = sum(collective.bytes * times for collective, times in self.totals.collectives.items())
        return results * (1 - 1 / self.chips)

    def seconds(self, chip: Chip) -> dict[str, float]:
        """What each part of the chip needs at its peak. They overlap at best, so the most is the bound."""
        return {
            "arithmetic": sum(count / chip.flops[precision] for precision, count in self.flops.items()),
            "memory": self.totals.bytes / chip.bandwidth,
            "interconnect": self.received / chip.interconnect,
        }


Job = list[tuple[Cost, int]]
"""Programs that run one after another, each that many times."""


def program_lines(name: str, cost: Cost, times: int, chip: Chip) -> Iterator[str]:
    """The figures of one run, and then its collectives."""
    seconds = cost.seconds(chip)
    yield _row(
        f"  {name}", f"{times:,}" if times else "–", max(seconds, key=seconds.__getitem__), [(cost, 1)], chip
    )
    for one, count in sorted(cost.totals.collectives.items(), key=lambda item: -item[0].bytes * item[1]):
        yield f"    {count:,} × {one.kind} of {one.bytes / 1e6:,.3f} MB, {one.result}"


def total_lines(jobs: Mapping[str, Job], chip: Chip) -> Iterator[str]:
    """The figures of all runs, with the memory of the largest program."""
    return (_row(f"  {name}", "", "", job, chip) for name, job in jobs.items())


def _row(name: str, runs: str, limit: str, job: Job, chip: Chip) -> str:
    each = [
        (c.flops.total() / 1e9, c.totals.bytes / 1e6, c.received / 1e6, 1e3 * max(c.seconds(chip).values()))
        for c, _ in job
    ]
    flops, moved, received, least = (
        sum(value * times for value, (_, times) in zip(column, job, strict=True))
        for column in zip(*each, strict=True)
    )
    memory, cycles = max(c.memory for c, _ in job) / GIB, sum(c.totals.cycles * n for c, n in job) / 1e6
    figures = f"{memory:.2f}", f"{flops:,.1f}", f"{moved:,.0f}", f"{received:,.1f}", f"{least:,.2f}"
    estimated = f"{cycles:,.1f}" if cycles else "–"  # A GPU's compiler makes no estimate.
    return _ROW.format(
        name, runs, *figures, limit, estimated, f"{max(c.temporaries for c, _ in job) / GIB:.2f}"
    )
