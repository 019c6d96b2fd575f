"""`necf extract` and `necf evaluate`."""

import argparse

from necf_jax.cli.memory import keep_freed_memory
from necf_jax.cli.options import (
    MODEL_HELP,
    Commands,
    add_folder_options,
    add_host_options,
    block_filter,
    extraction_settings,
    join_hosts,
    positive_int,
)
from necf_jax.cli.terminal import say


def register(commands: Commands) -> None:
    _register_extract(commands)
    _register_evaluate(commands)


def _register_extract(commands: Commands) -> None:
    parser = commands.add_parser(
        "extract",
        help="write the fingerprint of each photo",
        description="Write the fingerprint of each photo. Run again, it does only what is new or changed.",
    )
    parser.add_argument("photos", metavar="PHOTOS", help="a folder, a CSV manifest or one photo")
    parser.add_argument("--out", required=True, metavar="FINGERPRINTS", help="the folder to write")
    parser.add_argument("--model", default="default", metavar="M", help=MODEL_HELP)
    add_folder_options(parser)
    add_host_options(parser)
    parser.set_defaults(run=_extract)


def _extract(args: argparse.Namespace) -> None:
    keep_freed_memory()
    from necf_jax.extraction.extract import extract
    from necf_jax.extraction.extractor import Extractor
    from necf_jax.runtime.hosts import is_primary, together

    distributed = join_hosts(args)
    with together():
        extractor = Extractor(args.model, **extraction_settings(args))
    folder = extract(
        args.photos,
        args.out,
        extractor,
        bursts=args.bursts,
        blocks=block_filter(args),
        storage=args.storage or "float32",
        skip_bad=args.skip_bad,
        distributed=distributed,
    )
    if is_primary():
        say(f"Fingerprints: {folder}")


def _register_evaluate(commands: Commands) -> None:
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
    add_host_options(parser)
    parser.set_defaults(run=_evaluate)


def _evaluate(args: argparse.Namespace) -> None:
    keep_freed_memory()
    from necf_jax.evaluation.evaluate import PAGE, evaluate
    from necf_jax.evaluation.report import results_table
    from necf_jax.runtime.hosts import is_primary
    from necf_jax.storage import as_place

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
        distributed=join_hosts(args),
        **extraction_settings(args),
    )
    if is_primary():
        say(*results_table(metrics).split("\n"))
        say(f"Report: {as_place(args.out) / PAGE}")
