"""`necf prepare`, `necf train`, `necf export` and `necf compile`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from necf_jax.cli.options import Commands, add_import_option, positive_int
from necf_jax.errors import InputError

PREFIX = "--config."
CONFIG_HELP = "a shipped config such as local or paper, or a Python file with get_config()"


def register(commands: Commands) -> None:
    _register_prepare(commands)
    _register_train(commands)
    _register_export(commands)
    _register_compile(commands)


def _register_prepare(commands: Commands) -> None:
    parser = commands.add_parser(
        "prepare",
        help="make a training data set from photos",
        description="Cut aligned crops and estimate each camera's wavelet fingerprint, as a TFDS data set. "
        "Running it again does only what is missing or changed.",
    )
    parser.add_argument(
        "photos", type=Path, metavar="PHOTOS", help="a folder with one sub-folder a camera, or a CSV manifest"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DATASET", help="the data set's folder")
    parser.add_argument(
        "--crop",
        type=positive_int,
        metavar="N",
        help="a crop's side (default: 256, or less for small photos)",
    )
    parser.add_argument(
        "--grid",
        type=positive_int,
        default=1,
        metavar="N",
        help="cut N×N crops around the centre (default: 1)",
    )
    parser.add_argument("--colour", action="store_true", help="keep three channels, and not luminance alone")
    parser.add_argument("--skip-bad", action="store_true", help="leave out unusable photos, and list them")
    parser.set_defaults(run=_prepare)


def _prepare(args: argparse.Namespace) -> None:
    from necf_jax.dataset.prepare import prepare

    prepare(args.photos, args.out, crop=args.crop, grid=args.grid, colour=args.colour, skip_bad=args.skip_bad)


def _register_train(commands: Commands) -> None:
    parser = commands.add_parser(
        "train",
        help="train an extractor, or resume a run",
        description="Train an extractor. The same command resumes a run that was stopped.",
        epilog="--config.KEY=VALUE overrides any key, as in --config.optimizer.learning_rate=1e-4.",
        allow_abbrev=False,
    )
    parser.add_argument("--config", required=True, metavar="NAME|FILE", help=CONFIG_HELP)
    parser.add_argument("--data", type=Path, metavar="DATASET", help="a folder made by necf prepare")
    parser.add_argument(
        "--workdir", type=Path, required=True, metavar="RUN", help="where checkpoints, logs and the model go"
    )
    parser.add_argument("--profile", action="store_true", help="trace a few steps for TensorBoard")
    hosts = parser.add_argument_group("several hosts")
    how = hosts.add_mutually_exclusive_group()
    how.add_argument("--distributed", action="store_true", help="join a Slurm, MPI or Cloud TPU cluster")
    how.add_argument("--coordinator", metavar="HOST:PORT", help="or join process 0, which listens there")
    hosts.add_argument("--num-processes", type=positive_int, metavar="N", help="with --coordinator")
    hosts.add_argument("--process-id", type=int, metavar="I", help="with --coordinator, from 0")
    add_import_option(parser)
    parser.set_defaults(run=_train, overrides=[])


def _train(args: argparse.Namespace) -> None:
    from necf_jax.runtime import hosts
    from necf_jax.runtime.devices import enable_compilation_cache, use_cpu_cores
    from necf_jax.training.config import load_config
    from necf_jax.training.loop import train

    config = load_config(args.config, parse_overrides(args.overrides))
    if args.distributed:
        hosts.join_cluster()
    elif (args.coordinator, args.num_processes, args.process_id) != (None, None, None):
        hosts.join_coordinator(args.coordinator or "", args.num_processes, args.process_id)
    else:
        use_cpu_cores(config.batch_size)
    enable_compilation_cache()
    train(config, args.workdir, args.data, profile=args.profile)
    if hosts.is_primary():
        print(f"Trained. Use it as --model {args.workdir}, or write one file with necf export.")


def _register_export(commands: Commands) -> None:
    summary = "write a model as one file for inference"
    parser = commands.add_parser("export", help=summary, description=summary)
    parser.add_argument(
        "model",
        metavar="RUN|MODEL",
        help="a run folder, a model file, a .pth, default-raw or default-processed",
    )
    parser.add_argument("--out", required=True, metavar="FILE")
    parser.add_argument(
        "--format",
        choices=("safetensors", "stablehlo", "onnx"),
        help="default: what FILE's extension says, or safetensors",
    )
    parser.add_argument(
        "--crop",
        type=positive_int,
        metavar="N",
        help="stablehlo and onnx: take N×N images, and give finished fingerprints",
    )
    add_import_option(parser)
    parser.set_defaults(run=_export)


def _export(args: argparse.Namespace) -> None:
    from necf_jax.models.export.export import export

    print(export(args.model, args.out, format=args.format, crop=args.crop))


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
    from necf_jax.training.config import load_config
    from necf_jax.training.slices import compile_for_slice, describe

    config = load_config(args.config, parse_overrides(args.overrides))
    for compiled in compile_for_slice(config, args.slice):
        print(describe(compiled, args.slice), flush=True)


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
