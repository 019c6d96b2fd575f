"""The launch scripts, run against the stand-ins for Slurm and gcloud in `fake_cluster/`."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from necf_jax.cli.main import build_parser

pytestmark = pytest.mark.slow

LAUNCH, FAKES = Path(__file__).parents[2] / "launch", Path(__file__).with_name("fake_cluster")
PATIENCE = 60
TRAINING = ["--config", "paper", "--data", "Ann's $HOME; photos", "--workdir", "run", "--config.seed=1"]


def script(name, *arguments, **environment):
    command = [LAUNCH / name, *arguments]
    return subprocess.run(
        command, env=os.environ | {"NECF": "necf"} | environment, capture_output=True, text=True
    )


def dry_run(name, *arguments, **environment):
    result = script(name, "--dry-run", *arguments, **environment)
    assert result.returncode == 0, result.stderr
    return shlex.split(result.stdout)


def test_one_machine_runs_the_command_as_given():
    assert dry_run("machine.sh", *TRAINING) == ["necf", "train", *TRAINING]
    assert script("machine.sh", "a  b", NECF="echo").stdout == "train a  b\n"


@pytest.mark.parametrize(
    "job",
    [TRAINING, ["prepare", "photos", "--out", "data"], ["evaluate", "photos", "--out", "report"], ["check"]],
)
def test_slurm_gets_a_process_for_each_gpu(job):
    words = dry_run("slurm.sh", *job, NODES="3", GPUS="4")
    assert {"sbatch", "--nodes=3", "--ntasks-per-node=4", "--gpus-per-node=4"} <= set(words)
    command = words[words.index("necf") + 1 :]
    assert build_parser().parse_known_args(command)[0].distributed
    assert [word for word in command if word not in ("train", "--distributed")] == job


class Cluster:
    """A folder in which the stand-ins leave what they were asked, and two tasks say what they did."""

    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.environment = os.environ | {
            "PATH": f"{FAKES}{os.pathsep}{os.environ['PATH']}",
            "FAKE": str(folder),
        }
        self.environment["NECF"] = str(FAKES / "necf")

    def start(self, name, *arguments, **environment):
        quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        environment = self.environment | environment
        self.started.append(
            subprocess.Popen([LAUNCH / name, *arguments], env=environment, process_group=0, **quiet)
        )
        return self.started[-1]

    def run(self, name, *arguments, **environment):
        process = self.start(name, *arguments, **environment)
        return process.communicate(timeout=PATIENCE)[0], process.returncode

    def lines(self, name):
        return (self.folder / name).read_text().splitlines() if (self.folder / name).exists() else []

    def wait_for_tasks(self):
        deadline = time.monotonic() + PATIENCE
        while len(self.lines("tasks")) < 2:
            assert time.monotonic() < deadline, "the tasks did not start"
            time.sleep(0.02)

    def signal_tasks(self, number):
        for pid in self.lines("tasks"):
            os.kill(int(pid), number)


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    (tmp_path / "finish").touch()
    for process in cluster.started:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def time_limit(cluster, batch_script):
    batch_script.send_signal(signal.SIGUSR1)


def pre_emption(cluster, batch_script):
    (cluster.folder / "pre-empted").touch()
    cluster.signal_tasks(signal.SIGTERM)


def cancellation(cluster, batch_script):
    batch_script.terminate()
    cluster.signal_tasks(signal.SIGTERM)


def pre_emption_without_cgroups(cluster, batch_script):
    """Slurm then signals the script's whole process group, or all of its descendants."""
    (cluster.folder / "pre-empted").touch()
    for descendant in psutil.Process(batch_script.pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            descendant.terminate()
    os.killpg(batch_script.pid, signal.SIGTERM)
    cluster.signal_tasks(signal.SIGTERM)


def completion(cluster, batch_script):
    (cluster.folder / "finish").touch()


def one_failure(cluster, batch_script):
    os.kill(int(cluster.lines("tasks")[1]), signal.SIGUSR2)


@pytest.mark.parametrize(
    ("event", "environment", "status", "saved", "requeued"),
    [
        (time_limit, {}, 143, 2, True),
        (time_limit, {"SLURM_RESTART_COUNT": "3", "REQUEUES": "3"}, 143, 2, False),
        (time_limit, {"FAKE_BUSY": "1", "SAVE_SECONDS": "1"}, 143, 0, True),
        (pre_emption, {}, 143, 2, True),
        (pre_emption_without_cgroups, {}, 143, 2, True),
        (cancellation, {}, 143, 2, False),
        (completion, {}, 0, 0, False),
        (one_failure, {}, 137, 0, False),
    ],
)
def test_a_slurm_job_is_requeued_only_after_its_time_limit_or_pre_emption(
    cluster, event, environment, status, saved, requeued
):
    batch_script = cluster.start("slurm.sh", *TRAINING, **environment)
    cluster.wait_for_tasks()
    event(cluster, batch_script)
    assert batch_script.wait(PATIENCE) == status
    assert cluster.lines("arguments") == ["train", "--distributed", *TRAINING]
    assert len(cluster.lines("saved")) == saved
    assert cluster.lines("requeued") == ["77"] * requeued


@pytest.mark.skipif(sys.platform != "linux", reason="the hosts of a slice run Linux")
def test_a_tpu_job_outlives_the_connection_runs_once_and_stops_cleanly(cluster):
    def tpu(*arguments):
        return cluster.run("tpu.sh", "pod", "zone-a", *arguments)

    session = cluster.start("tpu.sh", "pod", "zone-a", *TRAINING)
    assert any("working" in line for line in session.stdout)
    cluster.wait_for_tasks()
    os.killpg(session.pid, signal.SIGHUP)
    session.wait(PATIENCE)
    assert cluster.lines("arguments") == ["train", "--distributed", *TRAINING]
    assert tpu("status")[0].count(": running") == 2

    said, status = tpu(*TRAINING)
    assert ("running already" in said, status, len(cluster.lines("tasks"))) == (True, 2, 2)

    assert tpu("stop")[0].count("ended with status 143") == 2 == len(cluster.lines("saved"))
    said, status = tpu("log")
    assert (said.count("working"), status) == (1, 143)
    assert "working" not in cluster.run("tpu.sh", "pod", "zone-a", "log", WORKER="0")[0]

    (cluster.folder / "finish").touch()
    said, status = tpu("extract", "photos")
    assert (said.count("working"), status) == (1, 0)
    assert cluster.lines("arguments") == ["extract", "--distributed", "photos"]


@pytest.mark.parametrize("name", ["machine.sh", "slurm.sh", "tpu.sh"])
def test_without_arguments_a_script_shows_its_use(name):
    result = script(name, "--dry-run")
    assert result.returncode == 2
    assert f"launch/{name} [--dry-run]" in result.stderr


def test_shellcheck_finds_nothing():
    shellcheck = shutil.which("shellcheck", path=Path(sys.executable).parent) or "shellcheck"
    command = [shellcheck, "-x", *LAUNCH.glob("*.sh")]
    result = subprocess.run(command, cwd=LAUNCH.parent, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
