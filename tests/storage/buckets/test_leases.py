"""One writer at a time, and no lock that outlives its writer."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

from necf_jax import InputError
from necf_jax.storage import leases, sole_writer

HOLD = """
import sys
from necf_jax.storage import as_place, sole_writer
with sole_writer(as_place(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(leases, "RENEW_SECONDS", 0.02)
    monkeypatch.setattr(leases, "POLL_SECONDS", 0.02)


@pytest.mark.slow
def test_a_live_writer_is_refused_and_a_killed_one_is_replaced_at_once(bucket, monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 10**6)
    command = [sys.executable, "-c", HOLD, str(bucket)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        with pytest.raises(InputError, match=f"{bucket}: another necf command"), sole_writer(bucket):
            pass
        holder.kill()
    with sole_writer(bucket):
        assert len(list(bucket.iterdir())) == 1
    assert not bucket.exists()


def test_a_writer_on_another_machine_is_refused_once_it_renews_its_lock(bucket, quick, monkeypatch):
    monkeypatch.setattr(leases, "_local_lock_file", lambda lock: Path("/nowhere", lock.name))
    with sole_writer(bucket), pytest.raises(InputError, match="another necf command"), sole_writer(bucket):
        pass


def test_the_lock_of_a_dead_machine_expires(bucket, quick, monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 0.3)
    dead = bucket / ".lock-dead"
    dead.write_bytes(b"process 1 on elsewhere")
    written = dead.stat().st_mtime
    with sole_writer(bucket):
        (own,) = bucket.iterdir()
        assert own != dead and own.stat().st_mtime >= written + 0.3


def test_a_writer_whose_folder_was_taken_over_writes_no_more(bucket, quick):
    with sole_writer(bucket):
        (own,) = bucket.iterdir()
        (bucket / ".lock-successor").write_bytes(b"process 1 on elsewhere")
        with pytest.raises(InputError, match="took over this folder"):
            for _ in range(1000):
                own.unlink(missing_ok=True)
                time.sleep(0.01)
                (bucket / "result").write_bytes(b"late")
