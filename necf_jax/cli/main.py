"""The entry point: parse, run one command, and turn failures into messages and exit statuses."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from necf_jax import __version__
from necf_jax.errors import InputError, VerificationError

# Each module has `register(commands)`, and imports JAX and NumPy only inside the function that runs it.
COMMAND_MODULES = (
    "demo", "simulate", "prepare", "train", "export", "extract", "evaluate", "gallery", "key", "proof",
    "compile",
)  # fmt: skip


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="necf", description="Tell which camera took a photo, from its sensor's noise pattern."
    )
    parser.add_argument("--version", action="version", version=f"necf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMAND_MODULES:
        importlib.import_module(f"necf_jax.cli.{name}").register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    args, unknown = parser.parse_known_args(argv)
    if "overrides" in args:  # The command takes --config.KEY=VALUE, whose keys argparse cannot know.
        args.overrides = unknown
    elif unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")

    from necf_jax.cli.terminal import reporting

    try:
        with reporting():
            return args.run(args) or 0
    except VerificationError as error:
        return _fail(str(error), 1)
    except InputError as error:
        return _fail(str(error), 2)
    except BrokenPipeError:
        return 141
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"{where}{error.strerror or error}. Mend that and run the same command again.", 2)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)


def _fail(message: str, status: int) -> int:
    print(f"necf: {message}", file=sys.stderr)
    return status
