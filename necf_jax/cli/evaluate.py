"""`necf evaluate`."""

import argparse
from pathlib import Path

from necf_jax.cli.blocks import block_filter
from necf_jax.cli.extract import add_folder_options
from necf_jax.cli.options import MODEL_HELP, Commands, extraction_settings, positive_int


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "evaluate",
        help="measure how well fingerprints tell cameras apart",
        description="Compare all photos or fingerprints, and write metrics.json, ncc.npy and report.html.",
    )
    parser.add_argument(
        "source",
        metavar="PHOTOS|FINGERPRINTS",
        help="a folder with one sub-folder a camera, a CSV manifest, or a fingerprint folder",
    )
    parser.add_argument("--out", required=True, metavar="REPORT", help="the folder to write")
    parser.add_argument("--model", action="append", metavar="M", help=f"{MODEL_HELP}; repeat it to compare")
    parser.add_argument(
        "--register", type=positive_int, metavar="N", help="also register each camera from N of its photos"
    )
    parser.add_argument("--against", metavar="GALLERY", help="take the references from these instead")
    parser.add_argument(
        "--postprocess",
        action="store_true",
        default=None,
        help="measure with post-processing alone (default for photos: with and without)",
    )
    add_folder_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from necf_jax.evaluation.evaluate import PAGE, evaluate
    from necf_jax.evaluation.text import results_table

    metrics = evaluate(
        args.source,
        args.out,
        models=args.model or (),
        against=args.against,
        register=args.register,
        bursts=args.bursts,
        blocks=block_filter(args),
        storage=args.storage,
        skip_bad=args.skip_bad,
        **extraction_settings(args),
    )
    print(results_table(metrics))
    print(f"Report: {Path(args.out) / PAGE}")
