"""necf train"""

import argparse
from pathlib import Path

from necf_jax.cli.options import Commands, positive_int

CONFIG_HELP = "a shipped config such as local or paper, or a Python file with get_config()"


def register(commands: Commands) -> None:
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
    parser.set_defaults(run=run, overrides=[])


def run(args: argparse.Namespace) -> None:
    from necf_jax.runtime import enable_compilation_cache
    from necf_jax.training import hosts
    from necf_jax.training.config import load_config, parse_overrides
    from necf_jax.training.loop import train

    config = load_config(args.config, parse_overrides(args.overrides))
    if args.distributed:
        hosts.join_cluster()
    elif (args.coordinator, args.num_processes, args.process_id) != (None, None, None):
        hosts.join_coordinator(args.coordinator or "", args.num_processes, args.process_id)
    else:
        hosts.use_cpu_cores(config.batch_size)
    enable_compilation_cache()
    train(config, args.workdir, args.data, profile=args.profile)
    if hosts.is_primary():
        print(f"Trained. Use it as --model {args.workdir}, or write one file with necf export.")
