"""Time, memory and sizes of one proof about a real photo, each stage as its own command.

    python -m benchmarks.provenance.proof CAMERA [--size 128] [--model M]

CAMERA is a folder of at least seven photos: six are enrolled and the seventh is proved.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from necf_jax import verify_proof
from necf_jax.photos.listing import list_photos

ENROLLED = 6
MEGABYTE = 10**6


def stage(*arguments: object) -> None:
    """Run `necf proof ...`, showing when each of its messages comes."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "necf_jax", "proof", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    for line in process.stdout or ():
        print(f"  {time.perf_counter() - start:7.1f} s  {line.rstrip()}", flush=True)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(process.returncode)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(
        f"{arguments[0]}: {time.perf_counter() - start:.1f} s wall, {usage.ru_utime + usage.ru_stime:.1f} s "
        f"of CPU, {peak / MEGABYTE:.0f} MB at the peak",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("camera")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--model", default="default")
    args = parser.parse_args()
    photos = [entry.path for entry in list_photos(args.camera, need_cameras=False)]
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_STATE_HOME"] = folder  # The user's own notes of splits stay as they are.
        setup, identity, proved = (Path(folder, name) for name in ("setup", "identity", "proved"))
        public, key = identity / "identity.json", setup / "verification_key.json"
        stage("enroll", *photos[:ENROLLED], "--size", args.size, "--model", args.model, "--out", identity)
        stage("setup", "--size", args.size, "--out", setup)
        stage("prove", photos[ENROLLED], "--identity", identity, "--setup", setup, "--out", proved)
        stage(
            "prove",
            *photos[ENROLLED:],
            "--identity",
            identity,
            "--setup",
            setup,
            "--out",
            f"{proved}s",
            "--skip-bad",
        )
        stage("verify", proved, "--identity", public, "--verification-key", key)
        verify_proof(proved, public, key)
        start = time.process_time()
        verify_proof(proved, public, key)
        print(f"verify_proof, once imported: {1000 * (time.process_time() - start):.1f} ms of CPU")
        for path in (setup / "proving.key", key, public, proved / "proof.json", proved / "public.json"):
            print(f"{path.name}: {path.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
