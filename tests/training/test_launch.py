import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from necf_jax.cli.main import build_parser

LAUNCH = Path(__file__).parents[2] / "launch"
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


def test_slurm_gets_a_process_for_each_gpu():
    words = dry_run("slurm.sh", *TRAINING, NODES="3", GPUS="4")
    assert {"sbatch", "--nodes=3", "--ntasks-per-node=4", "--gpus-per-node=4"} <= set(words)
    job = shlex.split(words[-1].removeprefix("--wrap="))
    assert job == ["srun", "--cpus-per-task=8", "necf", "train", "--distributed", *TRAINING]
    assert build_parser().parse_known_args(job[3:])[0].distributed


def test_every_host_of_a_tpu_slice_gets_the_command():
    *words, remote = dry_run("tpu.sh", "pod", "zone-a", *TRAINING)
    assert words == ["gcloud", "compute", "tpus", "tpu-vm", "ssh", "pod", "--zone=zone-a", "--worker=all"]
    assert shlex.split(remote.removeprefix("--command=")) == ["necf", "train", "--distributed", *TRAINING]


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
