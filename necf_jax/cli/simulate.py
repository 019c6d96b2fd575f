"""`necf simulate`."""

import argparse

from necf_jax.cli.options import Commands, positive_int


def register(commands: Commands) -> None:
    summary = "write photos from simulated cameras"
    parser = commands.add_parser("simulate", help=summary, description=f"{summary.capitalize()}.")
    add = parser.add_argument
    add("--out", required=True, metavar="PHOTOS", help="the folder to write, with one sub-folder a camera")
    add("--cameras", type=positive_int, default=8, metavar="N", help="sensors (default: 8)")
    add("--photos", type=positive_int, default=12, metavar="N", help="photos a camera (default: 12)")
    add("--size", type=positive_int, default=256, metavar="N", help="pixels a side (default: 256)")
    add("--seed", type=int, default=0, metavar="N", help="another seed gives other cameras (default: 0)")
    add("--camera-models", type=positive_int, metavar="N", help="designs (default: half the cameras)")
    add("--burst", type=positive_int, default=1, metavar="N", help="frames of each scene (default: 1)")
    add("--flats", type=int, default=0, metavar="N", help="flat fields to add to each camera (default: 0)")
    add(
        "--sensor",
        choices=("mixed", "bayer", "mono"),
        default="mixed",
        help="the colour filters (default: mixed, every second design is monochrome)",
    )
    add("--format", choices=("dng", "jpeg"), default="dng", help="raw, or processed (default: dng)")
    add("--scenes", metavar="DIR", help="a folder of images to photograph (default: procedural scenes)")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    from necf_jax.data.simulator.simulate import simulate

    names = ("cameras", "photos", "size", "seed", "camera_models", "burst", "flats", "sensor", "format")
    simulate(args.out, scenes=args.scenes, **{name: getattr(args, name) for name in names})
