"""`necf demo` and `necf simulate`."""

import argparse

from necf_jax.cli.options import Commands, positive_int
from necf_jax.cli.terminal import say
from necf_jax.storage import Format, as_place

# Far smaller than a real photo, so that the extractors still make errors and can be told apart.
DEMO_SIZE = 96


def register(commands: Commands) -> None:
    _register_demo(commands)
    _register_simulate(commands)


def _register_demo(commands: Commands) -> None:
    summary = "simulate some cameras, tell them apart and write a report"
    parser = commands.add_parser("demo", help=summary, description=summary)
    parser.add_argument(
        "--out", default="necf-demo", metavar="DIR", help="the folder to write (default: %(default)s)"
    )
    parser.set_defaults(run=_demo)


def _demo(args: argparse.Namespace) -> None:
    from necf_jax.evaluation.evaluate import PAGE, evaluate
    from necf_jax.evaluation.report import percent, results_table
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
