"""The block filter's arguments, shared by the commands that make or compare fingerprints."""

import argparse
from typing import TYPE_CHECKING

from necf_jax.cli.options import positive_int
from necf_jax.errors import InputError

if TYPE_CHECKING:
    from necf_jax.ops.blocks import BlockFilter


def add_block_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("block filtering")
    group.add_argument(
        "--blocks",
        choices=("percent", "threshold", "float"),
        help="compare block by block, without saturated blocks: keep the brightest share (the paper's "
        "choice), keep those above a level, or weigh each by its level",
    )
    group.add_argument("--block-size", type=positive_int, metavar="N", help="a multiple of 16 (default: 64)")
    group.add_argument("--block-keep", type=float, metavar="PERCENT", help="for percent (default: 50)")
    group.add_argument("--block-threshold", type=float, metavar="LEVEL", help="0 to 1 (default: 0.1)")


def block_filter(args: argparse.Namespace) -> "BlockFilter | None":
    """The filter that the user asked for, if any."""
    from necf_jax.ops.blocks import BlockFilter

    for flag, value, modes in (
        ("--block-size", args.block_size, ("percent", "threshold", "float")),
        ("--block-keep", args.block_keep, ("percent",)),
        ("--block-threshold", args.block_threshold, ("threshold",)),
    ):
        if value is not None and args.blocks not in modes:
            raise InputError(f"{flag}: has no effect here. Add --blocks {modes[0]}, or leave it out.")
    given = {"block": args.block_size, "keep": args.block_keep, "threshold": args.block_threshold}
    fields = {name: value for name, value in given.items() if value is not None}
    return BlockFilter(args.blocks, **fields) if args.blocks else None
