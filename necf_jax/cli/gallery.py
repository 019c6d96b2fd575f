"""`necf enroll`, `necf identify` and `necf gallery`."""

import argparse
import json
import logging
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from necf_jax.cli import gallery_text
from necf_jax.cli.options import (
    MODEL_HELP,
    Commands,
    add_block_options,
    add_extraction_options,
    add_import_option,
    block_filter,
    extraction_settings,
    positive_int,
)
from necf_jax.cli.terminal import with_flags
from necf_jax.progress import track

if TYPE_CHECKING:
    from necf_jax.gallery.gallery import Gallery

logger = logging.getLogger(__name__)

MOVED_MODEL_HELP = "where the gallery's model is, if it has moved"


def register(commands: Commands) -> None:
    _register_enroll(commands)
    _register_identify(commands)
    _register_upkeep(commands)


def _add_command(
    commands: Commands, name: str, summary: str, photos: str | None = None
) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
    parser.add_argument("--gallery", required=True, metavar="DIR", help="the gallery's folder")
    if photos:
        parser.add_argument("photos", nargs="+", metavar="PHOTO", help=photos)
        parser.add_argument("--skip-bad", action="store_true", help="name unusable photos and carry on")
    return parser


def _register_enroll(commands: Commands) -> None:
    parser = _add_command(
        commands, "enroll", "add a camera's photos to a gallery", "photos, folders or manifests"
    )
    parser.add_argument(
        "--camera",
        metavar="NAME",
        help="the camera that took them (default: as sub-folders or manifests say)",
    )
    parser.add_argument("--model", metavar="M", help=f"{MODEL_HELP} (default: the gallery's, or default)")
    parser.add_argument("--bits", action="store_true", default=None, help="keep and compare signs only")
    add_extraction_options(parser)
    add_block_options(parser)
    add_import_option(parser)
    parser.set_defaults(run=_enroll)


def _register_identify(commands: Commands) -> None:
    summary = "tell which enrolled camera took each photo"
    parser = _add_command(commands, "identify", summary, "photos, folders or manifests")
    parser.add_argument("--json", action="store_true", help="print a list with one object a photo")
    parser.add_argument(
        "--false-accept-rate",
        type=float,
        metavar="P",
        help="how often a photo from no enrolled camera may be given one (default: 1e-4)",
    )
    parser.add_argument("--top", type=positive_int, metavar="N", help="how many scores to show (default: 5)")
    parser.add_argument(
        "--aligned-only", action="store_true", help="do not search for crops or resized copies"
    )
    parser.add_argument("--exhaustive", action="store_true", help="score every camera, with no shortlist")
    parser.add_argument("--model", metavar="M", help=MOVED_MODEL_HELP)
    add_import_option(parser)
    parser.set_defaults(run=_identify)


def _register_upkeep(commands: Commands) -> None:
    parser = commands.add_parser("gallery", help="list, remove or calibrate a gallery's cameras")
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    listing = _add_command(actions, "list", "show the enrolled cameras")
    listing.add_argument("--json", action="store_true", help="print a list with one object a camera")
    listing.set_defaults(run=_list)
    removal = _add_command(actions, "remove", "delete a camera's fingerprint")
    removal.add_argument("camera", metavar="NAME")
    removal.set_defaults(run=_remove)
    photos = "photos from no enrolled camera, or folders and manifests that name each photo's camera"
    calibration = _add_command(actions, "calibrate", "set the thresholds from your own impostors", photos)
    calibration.add_argument("--model", metavar="M", help=MOVED_MODEL_HELP)
    add_import_option(calibration)
    calibration.set_defaults(run=_calibrate)


def _open(args: argparse.Namespace, **options: Any) -> "Gallery":
    from necf_jax.gallery.gallery import Gallery

    return Gallery(args.gallery, getattr(args, "model", None), **options)


def _enroll(args: argparse.Namespace) -> None:
    gallery = _open(args, blocks=block_filter(args), bits=args.bits, **extraction_settings(args))
    for enrolment in gallery.enroll(args.photos, args.camera, skip_bad=args.skip_bad):
        print(gallery_text.enrolment(enrolment))


def _identify(args: argparse.Namespace) -> None:
    from necf_jax.photos.faults import photo_or_fault, settle_faults
    from necf_jax.photos.listing import list_photos
    from necf_jax.runtime.threads import prefetch

    gallery = _open(args)
    names = ("false_accept_rate", "top", "aligned_only", "exhaustive")
    options = {name: value for name in names if (value := getattr(args, name)) is not None}
    paths = [entry.path for source in args.photos for entry in list_photos(source, need_cameras=False)]
    objects, failures = [], []
    for path, photo in zip(
        paths, track(prefetch(photo_or_fault, paths), "Identifying", len(paths)), strict=True
    ):
        if isinstance(photo, str):
            failures.append(photo)
            unanswered = {"camera": None, "verdict": "error", "scores": [], "warnings": [with_flags(photo)]}
            objects.append({"path": str(path), **unanswered})
            continue
        answer = gallery.identify(photo, **options)
        objects.append(asdict(answer))
        for warning in answer.warnings:
            logger.warning("%s: %s", path, warning)
        if not args.json:
            print(gallery_text.answer(answer), flush=True)
    if args.json:
        print(json.dumps(objects, indent=2, allow_nan=False))
    settle_faults(failures, "Any other photos were answered.", skip_bad=args.skip_bad)


def _list(args: argparse.Namespace) -> None:
    rows = [
        {
            "camera": one.name,
            "photos": len(one.photos),
            "width": one.sensor[1],
            "height": one.sensor[0],
            "kind": one.kind,
        }
        for one in _open(args).cameras()
    ]
    print(json.dumps(rows, indent=2) if args.json else gallery_text.cameras(rows))


def _remove(args: argparse.Namespace) -> None:
    _open(args).remove(args.camera)
    print(f"{args.camera}: removed")


def _calibrate(args: argparse.Namespace) -> None:
    print(gallery_text.calibration(_open(args).calibrate(args.photos, skip_bad=args.skip_bad)))
