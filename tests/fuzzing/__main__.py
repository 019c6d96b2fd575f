"""Feed damaged files to the readers, under a cap on time and memory.

    cd tests && python -m fuzzing [GROUP ...] [--count N] [--seed S] [--keep FOLDER]

Each must give a result or a refusal. Anything else is printed, and makes the exit status 1.
"""

import argparse
import faulthandler
import logging
import os
import random
import resource
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path
from unittest import mock

import psutil
from fuzzing.targets import GROUPS

from necf_jax import InputError, VerificationError

SECONDS, BYTES = 20, 2 << 30


def attempts(path, mutate, read, seeds, keep):
    """The outcome of each."""
    sound = path.read_bytes()
    read()  # The sound file must pass, and compiling is not counted.
    resource.setrlimit(
        resource.RLIMIT_DATA, (psutil.Process().memory_info().data + BYTES, resource.RLIM_INFINITY)
    )
    for seed in seeds:
        path.write_bytes(mutate(random.Random(f"{path.name} {seed}"), sound))
        if keep:  # After a crash or a hang, this is the input.
            (keep / f"last-{path.name}").write_bytes(path.read_bytes())
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        try:
            read()
            yield "read"
        except (InputError, VerificationError) as error:
            yield "too large" if isinstance(error.__cause__, MemoryError) else "refused"
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in place if "necf_jax" in frame.filename][-1:] or place[-1:]
            print(
                f"{path.name}, seed {seed}: {error!r:.150} at {Path(last[0].filename).name}:{last[0].lineno}"
            )
            yield "failed"
        finally:
            faulthandler.cancel_dump_traceback_later()
    path.write_bytes(sound)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)} (default: all)")
    parser.add_argument("--count", type=int, default=1000, help="mutations of each file")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--keep", type=Path, help="a folder for each file's latest mutation")
    args, total = parser.parse_args(), Counter()
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)
    faulthandler.enable()
    logging.disable()
    # Drawing would take most of an evaluation's time.
    mock.patch.multiple(
        "necf_jax.evaluation.report", roc_chart=str, det_chart=str, histogram_chart=str
    ).start()
    for name in args.groups or GROUPS:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_STATE_HOME"] = folder
            for path, mutate, read in GROUPS[name](Path(folder)):
                counts = Counter(
                    attempts(path, mutate, read, range(args.seed, args.seed + args.count), args.keep)
                )
                print(f"{name}, {path.name}: {dict(counts)}", flush=True)
                total += counts
    print(f"In all: {dict(total)}")
    return bool(total["failed"])


if __name__ == "__main__":
    sys.exit(main())
