"""`necf key` and `necf proof`: signing a photo with a key that its sensor rebuilds, or proving its match."""

import argparse
from pathlib import Path

from necf_jax.cli.options import MODEL_HELP, SPLIT_HELP, Commands, add_import_option, positive_int
from necf_jax.cli.terminal import say


def register(commands: Commands) -> None:
    _register_key(commands)
    _register_proof(commands)


def _register_key(commands: Commands) -> None:
    parser = commands.add_parser(
        "key",
        help="sign photos with a key held by the camera's sensor",
        description="`necf key`: a signing key that the camera's sensor rebuilds for each photo.",
    )
    stages = parser.add_subparsers(title="stages", metavar="STAGE", required=True)

    enroll = stages.add_parser("enroll", help="make a key from photos of one camera")
    _add_enrolment_options(enroll, "KEY")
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


def _register_proof(commands: Commands) -> None:
    parser = commands.add_parser(
        "proof",
        help="prove in zero knowledge that a photo matches a fingerprint",
        description="`necf proof`: a zero-knowledge proof that a photo matches a camera's enrolled "
        "fingerprint. Needs the extra zk: groth16py, which is GPL-3.0 and unaudited.",
    )
    stages = parser.add_subparsers(title="stages", metavar="STAGE", required=True)

    setup = stages.add_parser("setup", help="make or import the proving and verification keys")
    setup.add_argument("--out", required=True, metavar="SETUP", help="a new folder")
    _add_size(setup)
    setup.add_argument("--zkey", metavar="FILE", help="a snarkjs ceremony's key; without it, you could forge")
    setup.set_defaults(run=_setup)

    enroll = stages.add_parser("enroll", help="commit to a camera's fingerprint")
    _add_enrolment_options(enroll, "IDENTITY")
    _add_size(enroll)
    enroll.add_argument(
        "--false-accept-rate",
        type=float,
        default=1e-4,
        metavar="P",
        help="how often another camera's photo may pass (default: 1e-4)",
    )
    add_import_option(enroll)
    enroll.set_defaults(run=_enroll_identity)

    prove = stages.add_parser("prove", help="write photos' public halves with their proofs")
    prove.add_argument("photos", nargs="+", metavar="PHOTO", help="photos, folders or manifests")
    prove.add_argument("--identity", required=True, help="the folder that enroll made")
    prove.add_argument("--setup", required=True, help="the folder that setup made")
    prove.add_argument(
        "--out",
        required=True,
        metavar="PROVED",
        help="a new folder for one photo; several get a sub-folder each",
    )
    prove.add_argument(
        "--skip-bad", action="store_true", help="name photos that cannot be proved and carry on"
    )
    prove.add_argument(
        "--context", default="", metavar="TEXT", help="bind the proof to this, such as a nonce"
    )
    add_import_option(prove)
    prove.set_defaults(run=_prove)

    verify = stages.add_parser("verify", help="check a proved photo; exit status 1 if it fails")
    verify.add_argument("proved", metavar="PROVED", help="the folder that prove wrote")
    verify.add_argument("--identity", required=True, metavar="JSON", help="the camera's identity.json")
    verify.add_argument(
        "--verification-key", required=True, metavar="JSON", help="the set-up's verification_key.json"
    )
    verify.add_argument("--context", default="", metavar="TEXT", help="what the proof must be bound to")
    verify.set_defaults(run=_verify_proof)

    circuit = stages.add_parser("circuit", help="write the circom source, for a ceremony or another prover")
    circuit.add_argument("--out", required=True, metavar="FILE", help="a new .circom file")
    _add_size(circuit)
    circuit.set_defaults(run=_circuit)


def _add_enrolment_options(parser: argparse.ArgumentParser, folder: str) -> None:
    parser.add_argument("photos", nargs="+", metavar="PHOTO", help="2 to 64 photos, or a folder of them")
    parser.add_argument("--out", required=True, metavar=folder, help="a new folder")
    parser.add_argument(
        "--model", default="default", metavar="M", help=f"{MODEL_HELP}; a copy is kept in the folder"
    )
    parser.add_argument("--split", choices=("pairs", "rows"), default="pairs", help=SPLIT_HELP)


def _add_size(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--size",
        type=positive_int,
        default=64,
        metavar="N",
        help="the side of the region: 8, 16, 32, 64 (the default) or 128",
    )


def _enroll_key(args: argparse.Namespace) -> None:
    from necf_jax.provenance.key.signing import PUBLIC_KEY, enroll_key

    margin = enroll_key(
        args.photos, args.out, model=args.model, crop=args.crop, split=args.split, algorithm=args.algorithm
    )
    say(
        f"Enrolled {len(margin.photos)} photos. The key is recovered from a correlation of "
        f"{margin.threshold:.3f}; the camera's photos reach about {margin.typical:.3f}, and an outsider "
        f"with its public halves about {margin.outsider:.3f}.",
        f"About {margin.signing_share:.0%} of photos like these will sign (separate scenes to judge by: "
        f"{len(set(margin.scenes))}).",
        f"Publish {Path(args.out, PUBLIC_KEY)}. Keep the rest of {args.out} secret, and never publish any "
        "part of the enrolled photos.",
    )


def _sign(args: argparse.Namespace) -> None:
    from necf_jax.provenance.key.signing import sign_photo

    correlation = sign_photo(args.photo, args.key, args.out)
    say(f"Signed the public half: {args.out} (correlation {correlation:.3f}). Keep the original secret.")


def _verify_signature(args: argparse.Namespace) -> None:
    from necf_jax.provenance.key.signatures import verify_signature

    verify_signature(args.signed, args.public_key)
    say(f"{args.signed}: valid, signed by the key of {args.public_key}.")


def _setup(args: argparse.Namespace) -> None:
    from necf_jax.provenance.proof.setup import VERIFICATION_KEY, ProofSetup

    ProofSetup.create(args.out, size=args.size, zkey=args.zkey)
    say(f"Provers need {args.out}, and verifiers only {Path(args.out, VERIFICATION_KEY)}.")


def _enroll_identity(args: argparse.Namespace) -> None:
    from necf_jax.provenance.proof.identity import IDENTITY
    from necf_jax.provenance.proof.proving import enroll_identity

    typical, needed = enroll_identity(
        args.photos,
        args.out,
        size=args.size,
        false_accept_rate=args.false_accept_rate,
        model=args.model,
        split=args.split,
    )
    say(
        f"Enrolled. A proof needs a correlation of {needed:.3f}; the camera's photos reach about "
        f"{typical:.3f}.",
        f"Publish {Path(args.out, IDENTITY.name)}. Keep the rest of {args.out} and the photos secret.",
    )


def _prove(args: argparse.Namespace) -> None:
    from necf_jax.photos.listing import is_one_photo
    from necf_jax.provenance.proof.proving import prove_photo, prove_photos

    where = args.identity, args.setup, args.out
    if len(args.photos) == 1 and is_one_photo(args.photos[0]):
        proved = {args.out: prove_photo(args.photos[0], *where, context=args.context)}
    else:
        proved = prove_photos(args.photos, *where, context=args.context, skip_bad=args.skip_bad)
    for folder, ncc in proved.items():
        say(f"Proved the public half: {folder} (correlation {ncc:.3f}). Keep the original secret.")


def _verify_proof(args: argparse.Namespace) -> None:
    from necf_jax.provenance.proof.proved import verify_proof

    photo = verify_proof(args.proved, args.identity, args.verification_key, context=args.context)
    say(f"{photo}: valid, endorsed by the holder of the fingerprint in {args.identity}.")


def _circuit(args: argparse.Namespace) -> None:
    from necf_jax.provenance.proof.setup import write_circuit

    write_circuit(args.out, args.size)
    say(f"Wrote {args.out}. Compile it with circom --O2, with circomlib on the path.")
