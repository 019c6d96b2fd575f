"""The arguments that several commands share."""

import argparse
import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from necf_jax.cli.process import watch_for_lost_host
from necf_jax.cli.terminal import say_failure, say_only_warnings
from necf_jax.errors import InputError

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

PREFIX = "--config."
CONFIG_HELP = "a shipped config such as local or paper, or a Python file with get_config()"
MODEL_HELP = (
    "default, wavelet, a model file, a run, hf://OWNER/NAME, or the .pth of the paper or of Noiseprint"
)
SPLIT_HELP = "halve by row pairs, which keeps a Bayer mosaic (the default), or by the paper's single rows"

if TYPE_CHECKING:
    from necf_jax.ops.blocks import BlockFilter


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def add_import_option(parser: argparse.ArgumentParser) -> None:
    """Add --import, which every command that opens a model takes."""
    parser.add_argument(
        "--import",
        dest="imports",
        action="append",
        metavar="FILE|MODULE",
        help="run this Python file, or import this module, which registers your own network, loss and so on",
    )


def run_imports(args: argparse.Namespace) -> None:
    """Run what --import names, so that the parts that it registers are known."""
    for name in getattr(args, "imports", None) or ():
        from necf_jax.training.config import run_file

        try:
            if name.endswith(".py"):
                run_file(Path(name))
            else:
                importlib.import_module(name)
        except InputError:
            raise
        except Exception as error:  # It is the user's own program, so anything can go wrong in it.
            raise InputError(
                f"--import {name}: failed ({type(error).__name__}: {error}). Mend it."
            ) from error


def parse_overrides(arguments: Sequence[str]) -> dict[str, str]:
    """`--config.KEY=VALUE` and `--config.KEY VALUE` as a mapping."""
    overrides, rest = {}, iter(arguments)
    for argument in rest:
        key, equals, text = argument.removeprefix(PREFIX).partition("=")
        value = text if equals else next(rest, None)
        if not argument.startswith(PREFIX) or value is None:
            raise InputError(f"{argument}: not understood. Override a key with {PREFIX}KEY=VALUE.")
        overrides[key] = value
    return overrides


def add_host_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that can share its work among hosts."""
    hosts = parser.add_argument_group("several hosts")
    how = hosts.add_mutually_exclusive_group()
    how.add_argument("--distributed", action="store_true", help="join a Slurm, MPI or Cloud TPU cluster")
    how.add_argument("--coordinator", metavar="HOST:PORT", help="or join process 0, which listens there")
    hosts.add_argument("--num-processes", type=positive_int, metavar="N", help="with --coordinator")
    hosts.add_argument("--process-id", type=int, metavar="I", help="with --coordinator, from 0")


def join_hosts(args: argparse.Namespace) -> bool:
    """Join the other hosts, if the user asked for that. It must come before JAX looks for devices."""
    if not args.distributed and (args.coordinator, args.num_processes, args.process_id) == (None,) * 3:
        return False
    from necf_jax.runtime import hosts
    from necf_jax.runtime.compilation import enable_compilation_cache

    with watch_for_lost_host(say_failure):
        if args.distributed:
            hosts.join_cluster()
        else:
            hosts.join_coordinator(args.coordinator or "", args.num_processes, args.process_id)
    if not hosts.is_primary():  # The hosts' outputs are read together.
        say_only_warnings()
    enable_compilation_cache()
    return True


def add_extraction_options(parser: argparse.ArgumentParser) -> None:
    """The settings of an `Extractor`, other than its model."""
    group = parser.add_argument_group("extraction")
    group.add_argument("--crop", type=positive_int, metavar="N", help="use the central N×N pixels")
    group.add_argument("--half", choices=("private", "public"), help="use one half of the rows alone")
    group.add_argument("--split", choices=("pairs", "rows"), help=SPLIT_HELP)
    group.add_argument(
        "--no-postprocess",
        dest="postprocess",
        action="store_false",
        default=None,
        help="leave out zero-mean and Wiener filtering",
    )
    group.add_argument(
        "--precision",
        choices=("float32", "tf32", "bfloat16"),
        help="the operands of the network's convolutions (default: float32)",
    )
    group.add_argument("--preset", choices=("photonecf",), help="the paper authors' reading and protocol")


def extraction_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The extraction options that the user gave, as keyword arguments of `Extractor`."""
    names = ("crop", "half", "split", "postprocess", "precision", "preset")
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def add_folder_options(parser: argparse.ArgumentParser) -> None:
    """How photos become a fingerprint folder; `evaluate` takes these too."""
    parser.add_argument("--bursts", action="store_true", help="join each burst into one fingerprint, by MLE")
    add_storage_options(parser)
    add_import_option(parser)
    add_extraction_options(parser)
    add_block_options(parser)


def add_storage_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--storage",
        choices=("float32", "float16", "bits"),
        help="float16 takes half the space, and bits, the signs alone, a 32nd (default: float32)",
    )
    parser.add_argument("--skip-bad", action="store_true", help="list unreadable photos instead of failing")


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
