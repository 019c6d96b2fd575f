"""`necf check` and `necf compile`."""

import argparse

from necf_jax.cli.options import (
    CONFIG_HELP,
    Commands,
    add_host_options,
    add_import_option,
    join_hosts,
    parse_overrides,
)
from necf_jax.cli.terminal import say


def register(commands: Commands) -> None:
    _register_check(commands)
    _register_compile(commands)


def _register_check(commands: Commands) -> None:
    parser = commands.add_parser(
        "check",
        help="run each program on the devices found, and compare it with the CPU",
        description="Run training, extraction, storage, the matrix and the gallery's search on the devices "
        "found, with made-up photos. Print each one's error against a plain method on the CPU, its speed and "
        "its share of the devices' peak. The exit status is 1 if any result is wrong.",
    )
    add_host_options(parser)
    parser.set_defaults(run=_check)


def _check(args: argparse.Namespace) -> None:
    join_hosts(args)
    from necf_jax.accelerators.check import check_devices
    from necf_jax.runtime.hosts import is_primary

    for line in check_devices():
        if is_primary():
            say(line)


def _register_compile(commands: Commands) -> None:
    parser = commands.add_parser(
        "compile",
        help="compile for GPUs or a TPU slice without them, and print the costs",
        description="Compile training, extraction, the matrix and the gallery's search for GPUs or a Cloud "
        "TPU slice, and print each program's memory, FLOPs, bytes and collectives, and the least time that "
        "they allow. It needs the cuda12, cuda13 or tpu extra, and no accelerator.",
        epilog="--config.KEY=VALUE overrides any key, as in --config.micro_batch_size=16.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--slice",
        default="v5e-8",
        metavar="NAME",
        help="a TPU slice, or 1 to 32 GPUs as in h100-8 or a100-1 (default: v5e-8)",
    )
    parser.add_argument(
        "--config", default="paper", metavar="NAME|FILE", help=f"{CONFIG_HELP} (default: paper)"
    )
    parser.add_argument(
        "--jobs",
        nargs="+",
        metavar="JOB",
        help="some of train, default, network, wavelet, matrix, bits, tiles and gallery (default: all)",
    )
    add_import_option(parser)
    parser.set_defaults(run=_compile, overrides=[])


def _compile(args: argparse.Namespace) -> None:
    from necf_jax.accelerators.slices import JOBS, compile_for_slice
    from necf_jax.training.config import load_config

    config = load_config(args.config, parse_overrides(args.overrides))
    for line in compile_for_slice(config, args.slice, args.jobs or JOBS):
        say(line)
