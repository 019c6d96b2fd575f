"""`necf extract`."""

import argparse

from necf_jax.cli.blocks import add_block_options, block_filter
from necf_jax.cli.options import MODEL_HELP, Commands, add_extraction_options, extraction_settings


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "extract",
        help="write the fingerprint of each photo",
        description="Write the fingerprint of each photo. Run again, it does only what is new or changed.",
    )
    parser.add_argument("photos", metavar="PHOTOS", help="a folder, a CSV manifest or one photo")
    parser.add_argument("--out", required=True, metavar="FINGERPRINTS", help="the folder to write")
    parser.add_argument("--model", default="default", metavar="M", help=MODEL_HELP)
    add_folder_options(parser)
    parser.set_defaults(run=run)


def add_folder_options(parser: argparse.ArgumentParser) -> None:
    """How photos become a fingerprint folder; `evaluate` takes these too."""
    parser.add_argument("--bursts", action="store_true", help="join each burst into one fingerprint, by MLE")
    parser.add_argument(
        "--storage",
        choices=("float32", "float16", "bits"),
        help="float16 takes half the space, and bits, the signs alone, a 32nd (default: float32)",
    )
    parser.add_argument("--skip-bad", action="store_true", help="list unreadable photos instead of failing")
    add_extraction_options(parser)
    add_block_options(parser)


def run(args: argparse.Namespace) -> None:
    from necf_jax.cli.allocator import keep_freed_memory

    keep_freed_memory()
    from necf_jax.fingerprint.extract import extract
    from necf_jax.fingerprint.extractor import Extractor

    folder = extract(
        args.photos,
        args.out,
        Extractor(args.model, **extraction_settings(args)),
        bursts=args.bursts,
        blocks=block_filter(args),
        storage=args.storage or "float32",
        skip_bad=args.skip_bad,
    )
    print(f"Fingerprints: {folder}")
