"""`necf prepare`, `train`, `runs`, `export`, `check` and `compile`."""

import argparse

from necf_jax.cli.options import (
    CONFIG_HELP,
    Commands,
    add_host_options,
    add_import_option,
    join_hosts,
    parse_overrides,
    positive_int,
)
from necf_jax.cli.terminal import json_lines, say, table_lines
from necf_jax.storage import as_place


def register(commands: Commands) -> None:
    _register_prepare(commands)
    _register_train(commands)
    _register_runs(commands)
    _register_export(commands)
    _register_check(commands)
    _register_compile(commands)


def _register_prepare(commands: Commands) -> None:
    parser = commands.add_parser(
        "prepare",
        help="make a training data set from photos",
        description="Cut aligned crops and estimate each camera's wavelet fingerprint, as a TFDS data set. "
        "Running it again does only what is missing or changed.",
    )
    parser.add_argument(
        "photos", metavar="PHOTOS", help="a folder with one sub-folder a camera, or a CSV manifest"
    )
    parser.add_argument("--out", required=True, metavar="DATASET", help="the data set's folder")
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
    add_host_options(parser)
    parser.set_defaults(run=_prepare)


def _prepare(args: argparse.Namespace) -> None:
    from necf_jax.dataset.prepare import prepare

    options = {name: getattr(args, name) for name in ("crop", "grid", "colour", "skip_bad")}
    prepare(args.photos, args.out, distributed=join_hosts(args), **options)


def _register_train(commands: Commands) -> None:
    parser = commands.add_parser(
        "train",
        help="train a model, or resume a run",
        description="Train a model. The same command resumes a run that was stopped.",
        epilog="--config.KEY=VALUE overrides any key, as in --config.optimizer.learning_rate=1e-4.",
        allow_abbrev=False,
    )
    parser.add_argument("--config", required=True, metavar="NAME|FILE", help=CONFIG_HELP)
    parser.add_argument("--data", metavar="DATASET", help="a folder or gs:// address made by necf prepare")
    parser.add_argument(
        "--workdir",
        required=True,
        metavar="RUN",
        help="the folder or gs:// address for checkpoints, logs and the model",
    )
    parser.add_argument("--profile", action="store_true", help="trace a few steps for TensorBoard")
    add_host_options(parser)
    add_import_option(parser)
    parser.set_defaults(run=_train, overrides=[])


def _train(args: argparse.Namespace) -> None:
    from necf_jax.runtime import hosts
    from necf_jax.runtime.compilation import enable_compilation_cache
    from necf_jax.runtime.devices import use_cpu_cores
    from necf_jax.training.config import load_config
    from necf_jax.training.loop import train
    from necf_jax.training.plan import resumed_config, saved_progress

    config = load_config(args.config, parse_overrides(args.overrides))
    if not join_hosts(args):
        use_cpu_cores(resumed_config(config, saved_progress(as_place(args.workdir))).batch_size)
    enable_compilation_cache()
    train(config, args.workdir, args.data, profile=args.profile)
    if hosts.is_primary():
        say(f"Trained. Use it as --model {args.workdir}, or write one file with necf export.")


def _register_runs(commands: Commands) -> None:
    summary = "set training runs side by side: how their configs differ, their best scores and their curves"
    parser = commands.add_parser("runs", help=summary, description=summary)
    parser.add_argument("runs", nargs="+", metavar="RUN", help="a run's folder or gs:// address")
    parser.add_argument("--out", metavar="PAGE.html", help="also write a page with a chart of each metric")
    parser.add_argument("--json", action="store_true", help="print an object, with the whole curves")
    parser.set_defaults(run=_runs)


def _runs(args: argparse.Namespace) -> None:
    from necf_jax.training.comparison import compare_runs, tables

    comparison = compare_runs(args.runs, args.out)
    lines = [line for rows in tables(comparison) for line in ("", *table_lines(rows, "<" * len(rows[0])))]
    say(*(json_lines(comparison) if args.json else lines[1:]))


def _register_export(commands: Commands) -> None:
    summary = "write a model for inference, and check the file against JAX"
    parser = commands.add_parser("export", help=summary, description=summary)
    parser.add_argument(
        "model",
        metavar="RUN|MODEL",
        help="a run folder or one of its checkpoints, a model file, a .pth, default-raw or default-processed",
    )
    parser.add_argument("--out", required=True, metavar="FILE", help="the file to write")
    parser.add_argument(
        "--format",
        choices=("safetensors", "stablehlo", "onnx", "litert", "hub"),
        help="default: what FILE's extension says, or safetensors; hub writes a folder with a model card",
    )
    parser.add_argument(
        "--graph",
        choices=("network", "fingerprint", "score"),
        default="network",
        help="normalised images to residuals (the default), stored pixels to fingerprints, or fingerprints "
        "to NCC and PCE",
    )
    parser.add_argument(
        "--shape",
        type=lambda text: [positive_int(size) for size in text.split(",")],
        metavar="HEIGHT,WIDTH[,CHANNELS]",
        help="take this size only, which litert needs (default: any size)",
    )
    parser.add_argument(
        "--crop",
        type=positive_int,
        metavar="N",
        help="the network takes N×N images, and gives finished fingerprints",
    )
    parser.add_argument(
        "--mask-saturated",
        action="store_true",
        help="leave saturated pixels out of the fingerprint, as compare does",
    )
    parser.add_argument(
        "--weights",
        choices=("float32", "float16"),
        default="float32",
        help="onnx and litert: how they are stored (default: float32)",
    )
    add_import_option(parser)
    parser.set_defaults(run=_export)


def _export(args: argparse.Namespace) -> None:
    from necf_jax.exporting.export import export

    names = ("format", "crop", "graph", "shape", "mask_saturated", "weights")
    say(export(args.model, args.out, **{name: getattr(args, name) for name in names}))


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
