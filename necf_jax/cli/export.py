"""`necf export`."""

import argparse

from necf_jax.cli.options import Commands, positive_int


def register(commands: Commands) -> None:
    summary = "write a model as one file for inference"
    parser = commands.add_parser("export", help=summary, description=summary)
    parser.add_argument(
        "model",
        metavar="RUN|MODEL",
        help="a run folder, an exported model, the authors' .pth, default-raw or default-processed",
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
        help="stablehlo only: take N×N images, and include post-processing",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from necf_jax.training.export import export

    print(export(args.model, args.out, format=args.format, crop=args.crop))
