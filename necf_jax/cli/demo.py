"""`necf demo`."""

import argparse
from pathlib import Path

from necf_jax.cli.options import Commands


def register(commands: Commands) -> None:
    summary = "simulate some cameras, tell them apart and write a report"
    parser = commands.add_parser("demo", help=summary, description=summary)
    parser.add_argument("--out", default="necf-demo", metavar="DIR", help="default: %(default)s")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from necf_jax.demo import REPORT, SIZE, run_demo
    from necf_jax.evaluation.evaluate import PAGE
    from necf_jax.evaluation.text import percent, results_table

    metrics = run_demo(args.out)
    print(results_table(metrics))
    print(f"\nThe shipped model, one photo against one, on simulated photos of {SIZE}×{SIZE} pixels:")
    print(f"AUC {percent(metrics['auc'], ' %')}, EER {percent(metrics['eer'], ' %')}")
    print(f"Report: {Path(args.out, REPORT, PAGE).absolute()}")
