"""`necf demo`, `simulate`, `extract`, `evaluate` and `cluster`."""

import argparse

from necf_jax.cli.options import (
    MODEL_HELP,
    Commands,
    add_folder_options,
    add_host_options,
    add_import_option,
    add_storage_options,
    block_filter,
    extraction_settings,
    join_hosts,
    positive_int,
)
from necf_jax.cli.process import keep_freed_memory
from necf_jax.cli.terminal import say
from necf_jax.storage import Format, as_place

# Far smaller than a real photo, so that the extractors still make errors and can be told apart.
DEMO_SIZE = 96


def register(commands: Commands) -> None:
    _register_demo(commands)
    _register_simulate(commands)
    _register_extract(commands)
    _register_evaluate(commands)
    _register_cluster(commands)


def _register_demo(commands: Commands) -> None:
    summary = "simulate some cameras, tell them apart and write a report"
    parser = commands.add_parser("demo", help=summary, description=summary)
    parser.add_argument(
        "--out", default="necf-demo", metavar="DIR", help="the folder to write (default: %(default)s)"
    )
    parser.set_defaults(run=_demo)


def _demo(args: argparse.Namespace) -> None:
    from necf_jax.evaluation.evaluate import evaluate
    from necf_jax.evaluation.report import percent, results_table
    from necf_jax.evaluation.report_folder import PAGE
    from necf_jax.simulator.simulate import simulate

    folder, record = as_place(args.out), Format("demo", "demo.json")
    if not record.claim(folder):
        record.write(folder, {})
    photos = simulate(folder / "photos", cameras=10, photos=24, size=DEMO_SIZE)
    metrics = evaluate(photos, folder / "report", models=("default", "wavelet"), register=8, postprocess=True)
    say(*results_table(metrics).split("\n"))
    say(
        "",
        f"The shipped model, one photo against one, on simulated photos of {DEMO_SIZE}×{DEMO_SIZE} pixels:",
    )
    say(f"AUC {percent(metrics['auc'], ' %')}, EER {percent(metrics['eer'], ' %')}")
    say(f"Report: {(folder / 'report' / PAGE).absolute()}")


def _register_simulate(commands: Commands) -> None:
    summary = "write photos from simulated cameras"
    parser = commands.add_parser("simulate", help=summary, description=f"{summary.capitalize()}.")
    add = parser.add_argument
    add("--out", required=True, metavar="PHOTOS", help="the folder to write, with one sub-folder a camera")
    add("--cameras", type=positive_int, default=8, metavar="N", help="sensors (default: 8)")
    add("--photos", type=positive_int, default=12, metavar="N", help="photos a camera (default: 12)")
    add("--size", type=positive_int, default=256, metavar="N", help="pixels a side (default: 256)")
    add("--seed", type=int, default=0, metavar="N", help="another seed gives other cameras (default: 0)")
    add("--camera-models", type=positive_int, metavar="N", help="how many (default: half the cameras)")
    add("--burst", type=positive_int, default=1, metavar="N", help="frames of each scene (default: 1)")
    add("--flats", type=int, default=0, metavar="N", help="flat fields to add to each camera (default: 0)")
    add(
        "--sensor",
        choices=("mixed", "bayer", "mono"),
        default="mixed",
        help="the colour filters (default: mixed, every second camera model is monochrome)",
    )
    add("--format", choices=("dng", "jpeg", "heic"), default="dng", help="raw, or processed (default: dng)")
    add("--scenes", metavar="DIR", help="a folder of images to photograph (default: procedural scenes)")
    add("--phones", action="store_true", help="merge frames, tone-map and denoise, as recent phones do")
    add(
        "--web-size",
        type=positive_int,
        metavar="N",
        help="shrink each photo to this side, as a web site does",
    )
    add(
        "--correlation", type=float, metavar="R", help="of neighbouring pixels' patterns (default: 0 to 0.16)"
    )
    parser.set_defaults(run=_simulate)


def _simulate(args: argparse.Namespace) -> None:
    from necf_jax.simulator.simulate import simulate

    names = ("cameras", "photos", "size", "seed", "camera_models", "burst", "flats", "sensor", "format")
    more = ("scenes", "phones", "web_size", "correlation")
    simulate(args.out, **{name: getattr(args, name) for name in (*names, *more)})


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
        description="Compare all photos or fingerprints, and write the figures, the scores and a page.",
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
    parser.add_argument(
        "--no-correct-turns",
        action="store_false",
        dest="correct_turns",
        help="compare photos as they are stored, and do not use the labels to turn any to fit its camera",
    )
    add = parser.add_argument_group("further questions").add_argument
    add("--by", action="append", metavar="COLUMN", help="group the queries by this column of their manifest")
    add(
        "--false-accept-rate",
        action="append",
        type=float,
        metavar="P",
        help="also give the threshold and the true-accept rate at this rate",
    )
    add(
        "--degrade",
        action="extend",
        nargs="*",
        type=_degradation,
        metavar="KIND[=S,S]",
        help="also measure with degraded queries: in all ways, or such as jpeg=90,70 resize=0.5 crop",
    )
    add("--thumbnails", action="store_true", help="show the photos of the worst pairs on the page")
    add_folder_options(parser)
    add_host_options(parser)
    parser.set_defaults(run=_evaluate)


def _degradation(text: str) -> tuple[str, list[float] | None]:
    kind, equals, strengths = text.partition("=")
    try:
        return kind, list(map(float, strengths.split(","))) if equals else None
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like jpeg=90,70") from None


def _evaluate(args: argparse.Namespace) -> None:
    keep_freed_memory()
    from necf_jax.evaluation.evaluate import evaluate
    from necf_jax.evaluation.report import differences_table, results_table
    from necf_jax.evaluation.report_folder import PAGE
    from necf_jax.runtime.hosts import is_primary

    metrics = evaluate(
        args.source,
        args.out,
        models=args.model or (),
        against=args.against,
        register=args.register,
        bursts=args.bursts,
        blocks=block_filter(args),
        storage=args.storage,
        correct_turns=args.correct_turns,
        by=args.by or (),
        false_accept_rate=args.false_accept_rate or (),
        degrade=dict(args.degrade) if args.degrade else args.degrade is not None,
        thumbnails=args.thumbnails,
        skip_bad=args.skip_bad,
        distributed=join_hosts(args),
        **extraction_settings(args),
    )
    if is_primary():
        say(*results_table(metrics).split("\n"), *differences_table(metrics))
        say(f"Report: {as_place(args.out) / PAGE}")


def _register_cluster(commands: Commands) -> None:
    parser = commands.add_parser(
        "cluster",
        help="find which unlabelled photos share a camera",
        description="Group photos by camera, and write the groups, a manifest for enroll and a page.",
    )
    add = parser.add_argument
    add("photos", metavar="PHOTOS", help="a folder or a CSV manifest of photos, or a fingerprint folder")
    add("--out", required=True, metavar="DIR", help="the folder to write")
    add("--model", metavar="M", help=MODEL_HELP)
    add(
        "--false-accept-rate",
        type=float,
        default=1e-4,
        metavar="P",
        help="how often a photo may join one of another camera (default: 1e-4)",
    )
    add("--crop", type=positive_int, metavar="N", help="use the central N×N pixels of photos of any size")
    add(
        "--no-correct-turns",
        action="store_false",
        dest="correct_turns",
        help="compare photos only as they are stored, which is faster",
    )
    add_storage_options(parser)
    add_import_option(parser)
    add_host_options(parser)
    parser.set_defaults(run=_cluster)


def _cluster(args: argparse.Namespace) -> None:
    keep_freed_memory()
    from necf_jax.clustering.cluster import PAGE, cluster
    from necf_jax.runtime.hosts import is_primary

    names = ("model", "false_accept_rate", "crop", "storage", "correct_turns", "skip_bad")
    options = {name: getattr(args, name) for name in names}
    found = cluster(args.photos, args.out, distributed=join_hosts(args), **options)
    if is_primary():
        say(*(f"{group['name']}: {len(group['photos']):,} photos" for group in found["groups"]))
        say(f"Left alone: {len(found['alone']):,}", f"Page: {as_place(args.out) / PAGE}")
