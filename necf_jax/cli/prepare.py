"""necf prepare"""

import argparse
from pathlib import Path

from necf_jax.cli.options import Commands, positive_int


def register(commands: Commands) -> None:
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
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from necf_jax.training.prepare import prepare

    prepare(args.photos, args.out, crop=args.crop, grid=args.grid, colour=args.colour, skip_bad=args.skip_bad)
