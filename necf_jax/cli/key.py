"""`necf key`: a signing key that the camera's sensor rebuilds for each photo."""

import argparse
from pathlib import Path

from necf_jax.cli.options import MODEL_HELP, Commands, add_import_option, positive_int
from necf_jax.cli.terminal import say


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "key", help="sign photos with a key held by the camera's sensor", description=__doc__
    )
    stages = parser.add_subparsers(title="stages", metavar="STAGE", required=True)

    enroll = stages.add_parser("enroll", help="make a key from photos of one camera")
    add_enrolment_options(enroll, "KEY")
    enroll.add_argument(
        "--crop",
        type=positive_int,
        default=1024,
        metavar="N",
        help="use at most the central N×N pixels (default: 1024)",
    )
    enroll.add_argument(
        "--algorithm", choices=("ecdsa", "sm2"), default="ecdsa", help="default: ecdsa, on P-256"
    )
    add_import_option(enroll)
    enroll.set_defaults(run=_enroll_key)

    sign = stages.add_parser("sign", help="write the signed public half of a photo")
    sign.add_argument("photo", metavar="PHOTO", help="an original from the key's camera")
    sign.add_argument("--key", required=True, help="the folder that enroll made")
    sign.add_argument("--out", required=True, metavar="SIGNED", help="a .dng, .png or .tif file to write")
    add_import_option(sign)
    sign.set_defaults(run=_sign)

    verify = stages.add_parser("verify", help="check a signed photo; exit status 1 if it fails")
    verify.add_argument("signed", metavar="SIGNED", help="the file that sign wrote")
    verify.add_argument("--public-key", required=True, metavar="PEM", help="the key's public.pem")
    verify.set_defaults(run=_verify_signature)


def add_enrolment_options(parser: argparse.ArgumentParser, folder: str) -> None:
    parser.add_argument("photos", nargs="+", metavar="PHOTO", help="2 to 64 photos, or a folder of them")
    parser.add_argument("--out", required=True, metavar=folder, help="a new folder")
    parser.add_argument(
        "--model", default="default", metavar="M", help=f"{MODEL_HELP}; a copy is kept in the folder"
    )
    parser.add_argument(
        "--split",
        choices=("pairs", "rows"),
        default="pairs",
        help="halve by row pairs, which keeps a Bayer mosaic (the default), or by the paper's single rows",
    )


def _enroll_key(args: argparse.Namespace) -> None:
    from necf_jax.provenance.key.helper import PUBLIC_KEY
    from necf_jax.provenance.key.signing import enroll_key

    margin = enroll_key(
        args.photos, args.out, model=args.model, crop=args.crop, split=args.split, algorithm=args.algorithm
    )
    say(
        f"Enrolled {len(margin.photos)} photos. The key is recovered from a correlation of "
        f"{margin.threshold:.3f}; the camera's photos reach about {margin.typical:.3f}, and an outsider "
        f"with its public halves about {margin.outsider:.3f}.",
        f"Publish {Path(args.out, PUBLIC_KEY)}. Keep the rest of {args.out} and the photos secret.",
    )


def _sign(args: argparse.Namespace) -> None:
    from necf_jax.provenance.key.signing import sign_photo

    correlation = sign_photo(args.photo, args.key, args.out)
    say(f"Signed the public half: {args.out} (correlation {correlation:.3f}). Keep the original secret.")


def _verify_signature(args: argparse.Namespace) -> None:
    from necf_jax.provenance.key.signed import verify_signature

    verify_signature(args.signed, args.public_key)
    say(f"{args.signed}: valid, signed by the key of {args.public_key}.")
