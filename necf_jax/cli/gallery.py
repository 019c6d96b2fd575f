"""`necf enroll`, `necf identify`, `necf compare` and `necf gallery`, and the lines that they print."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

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
from necf_jax.cli.process import keep_freed_memory
from necf_jax.cli.terminal import json_lines, say, table_lines, with_flags
from necf_jax.log import get_logger, track

if TYPE_CHECKING:
    from necf_jax.gallery.answer import Answer, Score
    from necf_jax.gallery.calibration import Calibration
    from necf_jax.gallery.enrolment import Enrolment
    from necf_jax.gallery.gallery import Gallery
    from necf_jax.gallery.pairs import PairAnswer
    from necf_jax.gallery.thresholds import Strength
    from necf_jax.gallery.together import JointAnswer

logger = get_logger(__name__)

MOVED_MODEL_HELP = "where the gallery's model is, if it has moved"

SCORE_COLUMNS = ("NCC", "PCE", "needed", "basis", "position")
FORECASTS = {
    "faint": "most of its photos will be missed",
    "fair": "most originals should match, but few resized copies",
    "strong": "originals should match, and many resized copies",
}

LARGEST_KEPT_BLOCK = 1 << 27  # The gaps between a very large photo's arrays would add a tenth to the peak.


def register(commands: Commands) -> None:
    _register_enroll(commands)
    _register_identify(commands)
    _register_compare(commands)
    _register_gallery(commands)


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
        "--together", action="store_true", help="the photos are from one camera: give one answer for all"
    )
    _add_search_options(parser, "a photo from no enrolled camera may be given one")
    parser.add_argument("--top", type=positive_int, metavar="N", help="how many scores to show (default: 5)")
    parser.add_argument("--exhaustive", action="store_true", help="try every camera, with no shortlist")
    parser.add_argument("--model", metavar="M", help=MOVED_MODEL_HELP)
    add_import_option(parser)
    parser.set_defaults(run=_identify)


def _register_compare(commands: Commands) -> None:
    summary = "tell whether two photos, or two sets of photos, are from one camera"
    parser = commands.add_parser("compare", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument("a", metavar="A", help="a photo, or a folder or manifest of one camera's photos")
    parser.add_argument("b", metavar="B", help="the same, for the other side")
    parser.add_argument("--json", action="store_true", help="print the answer as an object")
    _add_search_options(parser, "photos from two cameras may be said to match")
    parser.add_argument("--skip-bad", action="store_true", help="name unusable photos and carry on")
    parser.add_argument("--model", metavar="M", help=f"{MODEL_HELP} (default: default)")
    add_import_option(parser)
    parser.set_defaults(run=_compare)


def _add_search_options(parser: argparse.ArgumentParser, mistake: str) -> None:
    parser.add_argument(
        "--out", metavar="PAGE", help="show the evidence in this HTML file, or in this folder's report.html"
    )
    parser.add_argument(
        "--false-accept-rate", type=float, metavar="P", help=f"how often {mistake} (default: 1e-4)"
    )
    parser.add_argument(
        "--aligned-only", action="store_true", help="do not search for warps, crops or resized copies"
    )
    parser.add_argument(
        "--thorough", action="store_true", help="search for crops and zooms even where that takes minutes"
    )


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The search options and these `names` as keywords, without those that keep the library's default."""
    every = ("false_accept_rate", "aligned_only", "thorough", *names)
    return {name: value for name in every if (value := getattr(args, name)) is not None}


def _register_gallery(commands: Commands) -> None:
    parser = commands.add_parser("gallery", help="list, remove or calibrate a gallery's cameras")
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)
    listing = _add_command(actions, "list", "show the enrolled cameras")
    listing.add_argument("--json", action="store_true", help="print a list with one object a camera")
    listing.set_defaults(run=_list)
    removal = _add_command(actions, "remove", "delete a camera's fingerprint, or take photos out of it")
    removal.add_argument("camera", metavar="NAME", help="the enrolled camera")
    removal.add_argument(
        "--photo", nargs="+", action="extend", metavar="PHOTO", help="remove only these enrolled photos"
    )
    removal.add_argument("--model", metavar="M", help=MOVED_MODEL_HELP)
    add_import_option(removal)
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
    keep_freed_memory(LARGEST_KEPT_BLOCK)
    gallery = _open(args, blocks=block_filter(args), bits=args.bits, **extraction_settings(args))
    for enrolment in gallery.enroll(args.photos, args.camera, skip_bad=args.skip_bad):
        say(*_enrolment_lines(enrolment))


def _identify(args: argparse.Namespace) -> None:
    keep_freed_memory(LARGEST_KEPT_BLOCK)
    from necf_jax.gallery.page import page_for
    from necf_jax.photos.decode import photo_or_fault, raise_or_skip
    from necf_jax.photos.listing import list_photos
    from necf_jax.runtime.threads import prefetch

    gallery, options = _open(args), _given(args, "top", "exhaustive")
    if args.together:
        with page_for(args.out, with_flags) as page:
            joint = gallery.identify_together(args.photos, skip_bad=args.skip_bad, out=page, **options)
            _report(joint, json_lines(_as_object(joint)) if args.json else _joint_lines(joint))
        return
    paths = [entry.path for source in args.photos for entry in list_photos(source, need_cameras=False)]
    objects, failures = [], []
    with page_for(args.out, with_flags) as page:
        photos = track(prefetch(photo_or_fault, paths), "Identifying", len(paths))
        for path, photo in zip(paths, photos, strict=True):
            if isinstance(photo, str):
                failures.append(photo)
                unanswered: dict[str, Any] = {"camera": None, "verdict": "error", "scores": []}
                objects.append({"path": str(path), **unanswered, "warnings": [with_flags(photo)]})
                continue
            answer = gallery.identify(photo, out=page, **options)
            objects.append(_as_object(answer))
            for warning in answer.warnings:
                logger.warning("%s: %s", path, warning)
            if not args.json:
                say(*_answer_lines(answer))
    if args.json:
        say(*json_lines(objects))
    raise_or_skip(failures, "Any other photos were answered.", skip_bad=args.skip_bad)


def _compare(args: argparse.Namespace) -> None:
    keep_freed_memory(LARGEST_KEPT_BLOCK)
    from necf_jax.gallery.page import page_for
    from necf_jax.gallery.pairs import compare

    with page_for(args.out, with_flags) as page:
        answer = compare(args.a, args.b, out=page, **_given(args, "model", "skip_bad"))
        _report(answer, json_lines(_as_object(answer)) if args.json else _pair_lines(answer))


def _report(answer: "PairAnswer | JointAnswer", lines: list[str]) -> None:
    for warning in answer.warnings:
        logger.warning("%s", warning)
    say(*lines)


def _as_object(answer: "Answer | PairAnswer | JointAnswer") -> dict[str, Any]:
    def fields(items: list[tuple[str, Any]]) -> dict[str, Any]:
        found = {name: x._asdict() if name == "warp" and x else x for name, x in items}
        return found | ({"warnings": list(map(with_flags, found["warnings"]))} if "warnings" in found else {})

    return asdict(answer, dict_factory=fields)


def _list(args: argparse.Namespace) -> None:
    from necf_jax.gallery.thresholds import strength_of

    rows = [
        {
            "camera": one.name,
            "photos": len(one.photos),
            "width": one.sensor[1],
            "height": one.sensor[0],
            "kind": one.kind,
            "model": one.model or None,
            "strength": strength and strength.level,
            "typical_pce": strength and strength.pce,
        }
        for one in _open(args).cameras()
        for strength in [strength_of(one)]
    ]
    say(*(json_lines(rows) if args.json else _cameras_lines(rows)))


def _remove(args: argparse.Namespace) -> None:
    gallery = _open(args)
    gallery.remove(args.camera, args.photo)
    say(f"{args.camera}: removed {', '.join(args.photo or ())}".rstrip())


def _calibrate(args: argparse.Namespace) -> None:
    keep_freed_memory(LARGEST_KEPT_BLOCK)
    say(*_calibration_lines(_open(args).calibrate(args.photos, skip_bad=args.skip_bad)))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _enrolment_lines(result: "Enrolment") -> list[str]:
    parts = [f"added {_count(len(result.added), 'photo')}"]
    if result.turned:
        parts.append(f"{len(result.turned)} turned to fit")
    if result.warped:
        parts.append(f"{len(result.warped)} warped and aligned")
    if result.repeated:
        parts.append(f"{len(result.repeated)} already counted")
    if result.skipped:
        parts.append(f"{len(result.skipped)} skipped")
    return [
        f"{result.camera}: {', '.join(parts)}; {result.total} in all",
        f"  {_strength_line(result.strength)}",
    ]


def _strength_line(strength: "Strength | None") -> str:
    if strength is None:
        return "Add more photos, which strengthen it and show how strong it is."
    advice = "More photos would add little."
    if strength.pce_if_doubled < 1:
        advice = "Its photos hardly match each other. Try bright, smooth ones, with no zoom or night mode."
    elif strength.more_photos_help:
        advice = f"More photos would help: twice as many should give {strength.pce_if_doubled:,.0f}."
    level = strength.level
    return f"{level.capitalize()}, with a typical PCE of {strength.pce:,.0f}: {FORECASTS[level]}. {advice}"


def _headline(subject: str, result: "Answer | JointAnswer") -> str:
    from necf_jax.gallery.answer import headline

    basis = f"{_count(result.cameras, 'camera')}, false-accept rate {result.false_accept_rate:g}"
    return f"{subject}: {headline(result)} ({basis}{', calibrated' if result.calibrated else ''})"


def _joint_lines(result: "JointAnswer") -> list[str]:
    from necf_jax.gallery.together import contribution_cells

    lines = [_headline(f"{_count(len(result.photos), 'photo')} together", result)]
    if score := result.score:
        lines += [
            f"  PCE {score.pce:.1f} with {score.camera}, of {score.threshold:.1f} needed ({score.basis})",
            f"  without the strongest photo {score.rest_pce:.1f}, of {score.rest_threshold:.1f} needed",
        ]
    rows = [("photo", "PCE", "carries", "alone"), *map(contribution_cells, result.photos)]
    return lines + table_lines(rows, "<><<", "  ")


def _answer_lines(result: "Answer") -> list[str]:
    line = _headline(result.path, result)
    rows = [(one.rank, one.camera, *_score_cells(one, "as enrolled")) for one in result.scores]
    return (
        [line, *table_lines([("rank", "camera", *SCORE_COLUMNS), *rows], "><>>><<", "  ")] if rows else [line]
    )


def _pair_lines(result: "PairAnswer") -> list[str]:
    from necf_jax.gallery.pairs import HEADLINES

    line = (
        f"{result.a} and {result.b}: {HEADLINES[result.verdict]} "
        f"(false-accept rate {result.false_accept_rate:g})"
    )
    if result.score is None:
        return [line]
    return [line, *table_lines([SCORE_COLUMNS, _score_cells(result.score, "alike")], ">>><<", "  ")]


def _score_cells(score: "Score", unchanged: str) -> tuple[str, ...]:
    from necf_jax.gallery.answer import position_of

    figures = f"{score.ncc:.4f}", f"{score.pce:.1f}", f"{score.threshold:.1f}"
    return *figures, score.basis, position_of(score) or unchanged


def _cameras_lines(rows: Sequence[Mapping[str, object]]) -> list[str]:
    cells = [["-" if value is None else value for value in row.values()] for row in rows]
    return table_lines([list(rows[0]), *cells], "<>>><<<>") if rows else ["no cameras"]


def _calibration_lines(result: "Calibration") -> list[str]:
    photo, camera = result.highest_pair
    return [
        f"Calibrated on {_count(result.comparisons, 'impostor comparison')}: thresholds now allow for a "
        f"correlation of {result.shared_correlation:.5f} between different sensors.",
        f"The highest PCE was {result.highest_pce:.1f}, for {photo} against {camera!r}. "
        "If that camera took that photo, mend its label and calibrate again.",
    ]
