"""The first ten minutes on a GPU: `necf check`, and our speed against PyTorch's on the same card.

    python -m benchmarks.speed.gpu [--out gpu.json] [--small] [--minutes N]

The package need not be installed. Each part runs in a process of its own, and is stopped when its share of
the time is up, so the file has whatever was finished. Without a GPU, the CPU runs small sizes.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import necf_jax
from necf_jax.runtime.startup import visible_gpus

ROOT = Path(__file__).parents[2]
NEEDED = {  # Each module, with its package.
    "jax": "jax", "flax": "flax", "optax": "optax", "torch": "torch", "ml_collections": "ml-collections",
    "jaxtyping": "jaxtyping", "PIL": "pillow", "psutil": "psutil", "safetensors": "safetensors",
    "threadpoolctl": "threadpoolctl",
}  # fmt: skip
# By when each part must end, as a share of the time. A part that is early leaves its time to the next.
DEADLINES = {"check": 0.4, "ours": 0.65, "pytorch": 1.0}

Record = dict[str, Any]


def run_part(part: str, small: bool, seconds: float) -> list[Record]:
    """What the part reported, and a last record if it did not end well."""
    environment = dict(os.environ)
    if part != "check" and visible_gpus():
        environment["CUDA_VISIBLE_DEVICES"] = min(visible_gpus())
    if part == "pytorch":  # It has the card to itself.
        environment["JAX_PLATFORMS"] = "cpu"
    with TemporaryDirectory() as folder:
        (records := Path(folder, "records")).touch()
        command = [
            sys.executable,
            "-m",
            "benchmarks.speed.gpu",
            "--part",
            part,
            "--out",
            records,
            *["--small"] * small,
        ]
        try:
            status = subprocess.run(command, cwd=ROOT, env=environment, timeout=seconds).returncode
            failure = status and f"it ended with status {status}"
        except subprocess.TimeoutExpired:
            failure = f"it was stopped after {seconds:.0f} s. Give it more with --minutes"
        found = [json.loads(line) for line in records.read_text().split("\n")[:-1]]
    return [*found, {"failure": failure}] if failure else found


def summary(records: dict[str, list[Record]]) -> Record:
    """Each work with its fastest peer, among those whose result agrees with ours."""
    failures = [
        f"{part}: {one['failure']}" for part, own in records.items() for one in own if "failure" in one
    ]
    rows = []
    for ours in (one for one in records["ours"] if "seconds" in one):
        peers = {}
        for peer in (one for one in records["pytorch"] if one.get("work") == ours["work"]):
            expected = np.array(ours["result"])
            error = np.linalg.norm(peer["result"] - expected) / np.linalg.norm(expected)
            if error <= ours["tolerance"]:
                peers[peer["mode"]] = peer["seconds"]
            else:
                failures.append(
                    f"{ours['work']}: {peer['mode']} took {peer['seconds']} s, and is off by {error:.2g}"
                )
        fastest = min(peers, key=peers.__getitem__, default=None)
        speed_up = round(peers[fastest] / ours["seconds"], 2) if fastest else None
        rows.append(
            {key: ours[key] for key in ("work", "seconds", "first_call_seconds")}
            | {"pytorch_seconds": peers, "fastest": fastest, "speed_up": speed_up}
        )
    return {
        "devices": {part: one["device"] for part, own in records.items() for one in own if "device" in one},
        "check": [one["line"] for one in records["check"] if "line" in one],
        "speed": rows,
        "failures": failures,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("gpu.json"), help="the file of results")
    parser.add_argument("--small", action="store_true", help="take the CPU's sizes on a GPU too")
    parser.add_argument("--minutes", type=float, default=9.5, help="when to stop (default: 9.5)")
    parser.add_argument("--part", choices=DEADLINES, help=argparse.SUPPRESS)
    args, start = parser.parse_args(), time.monotonic()
    if args.part:
        necf_jax.__path__.append(str(ROOT))  # Where `necf_jax.configs` is, unless the package is installed.
        from benchmarks.speed.gpu_parts import report

        report(args.part, args.small, args.out)
        return 0
    if missing := [package for module, package in NEEDED.items() if not importlib.util.find_spec(module)]:
        parser.error(f"some packages are missing. Run: pip install {' '.join(missing)}")
    if not os.access(args.out.absolute().parent, os.W_OK):
        parser.error(f"{args.out}: its folder cannot be written. Choose another path.")

    small, records = args.small or not visible_gpus(), {}
    for part, share in DEADLINES.items():
        records[part] = run_part(part, small, start + 60 * args.minutes * share - time.monotonic())
    versions = {"necf_jax": necf_jax.__version__} | {
        name: metadata.version(name) for name in ("jax", "torch")
    }
    results = {"versions": versions, "seconds": round(time.monotonic() - start), **summary(records)}
    args.out.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")

    print("\n| Work | Ours, s | PyTorch, s | Its fastest set-up | Speed-up |\n|---|--:|--:|---|--:|")
    for row in results["speed"]:
        peer = (
            row["fastest"]
            and f"{row['pytorch_seconds'][row['fastest']]} | {row['fastest']} | {row['speed_up']}×"
        )
        print(f"| {row['work']} | {row['seconds']} | {peer or '| |'} |")
    print(*(f"Failed, {failure}" for failure in results["failures"]), f"Results: {args.out}", sep="\n")
    return bool(results["failures"])


if __name__ == "__main__":
    sys.exit(main())
