"""`necf compile`."""

import argparse

from necf_jax.cli.options import CONFIG_HELP, Commands, add_import_option, parse_overrides


def register(commands: Commands) -> None:
    _register_compile(commands)


def _register_compile(commands: Commands) -> None:
    parser = commands.add_parser(
        "compile",
        help="compile for a TPU slice without one, and print the costs",
        description="Compile the train step, extraction and the NCC matrix for a Cloud TPU slice, and print "
        "each one's memory, FLOPs and collectives. It needs the tpu extra, and no TPU.",
        epilog="--config.KEY=VALUE overrides any key, as in --config.micro_batch_size=16.",
        allow_abbrev=False,
    )
    parser.add_argument("--slice", default="v5e-8", metavar="NAME", help="the slice (default: v5e-8)")
    parser.add_argument(
        "--config", default="paper", metavar="NAME|FILE", help=f"{CONFIG_HELP} (default: paper)"
    )
    add_import_option(parser)
    parser.set_defaults(run=_compile, overrides=[])


def _compile(args: argparse.Namespace) -> None:
    from necf_jax.accelerators.slices import compile_for_slice, describe
    from necf_jax.training.config import load_config

    config = load_config(args.config, parse_overrides(args.overrides))
    for compiled in compile_for_slice(config, args.slice):
        print(describe(compiled, args.slice), flush=True)
