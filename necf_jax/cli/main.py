"""The entry point: parse, run one command, and turn failures into messages and exit statuses."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from necf_jax import __version__
from necf_jax.cli import fingerprints, gallery, provenance, training
from necf_jax.cli.options import run_imports
from necf_jax.cli.process import defer_full_collections, wait_for_lost_host
from necf_jax.cli.terminal import reporting, say_failure
from necf_jax.errors import InputError, VerificationError, memory_advice, printable

# Each imports JAX and NumPy only inside the function that runs a command, so that help is quick.
COMMAND_MODULES = (fingerprints, training, gallery, provenance)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="necf", description="Tell which camera took a photo, from its sensor's noise pattern."
    )
    parser.add_argument("--version", action="version", version=f"necf {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in COMMAND_MODULES:
        module.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # Run as a program, and not called from another's Python process.
        defer_full_collections()
    parser = build_parser()
    args, unknown = parser.parse_known_args(argv)
    if "overrides" in args:  # The command takes --config.KEY=VALUE, whose keys argparse cannot know.
        args.overrides = unknown
    elif unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")

    try:
        with reporting(), memory_advice("Free some memory, or give smaller photos or fewer"):
            run_imports(args)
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
    except (RuntimeError, ValueError):  # XLA raises either.
        wait_for_lost_host()
        raise


def _fail(message: str, status: int) -> int:
    say_failure(message)
    return status
