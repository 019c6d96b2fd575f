"""The arguments that several commands share."""

import argparse
from typing import Any, TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

MODEL_HELP = "default, wavelet, an exported model, a run folder or the authors' .pth"


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def add_extraction_options(parser: argparse.ArgumentParser) -> None:
    """The settings of an `Extractor`, other than its model."""
    group = parser.add_argument_group("extraction")
    group.add_argument("--crop", type=positive_int, metavar="N", help="use the central N×N pixels")
    group.add_argument("--half", choices=("private", "public"), help="use one half of the rows alone")
    group.add_argument(
        "--split",
        choices=("pairs", "rows"),
        help="halve by row pairs, which keeps a Bayer mosaic (the default), or by the paper's single rows",
    )
    group.add_argument(
        "--no-postprocess",
        dest="postprocess",
        action="store_false",
        default=None,
        help="leave out zero-mean and Wiener filtering",
    )
    group.add_argument(
        "--precision",
        choices=("float32", "tf32", "bfloat16"),
        help="the operands of the network's convolutions (default: float32)",
    )
    group.add_argument("--preset", choices=("photonecf",), help="the paper authors' reading and protocol")


def extraction_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The extraction options that the user gave, as keyword arguments of `Extractor`."""
    names = ("crop", "half", "split", "postprocess", "precision", "preset")
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}
