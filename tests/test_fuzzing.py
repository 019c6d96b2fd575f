import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.parametrize(
    ("groups", "count"),
    [("photos models manifests", 100), ("provenance galleries fingerprints training", 12)],
)
def test_a_damaged_file_gives_a_result_or_a_refusal(groups, count):
    pytest.importorskip("groth16py")
    command = [sys.executable, "-m", "fuzzing", *groups.split(), "--count", str(count)]
    done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(re.search(f"In all: .*'{outcome}'", done.stdout) for outcome in ("read", "refused"))
