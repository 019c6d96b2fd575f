"""Training in processes of its own: killed, and joined over loopback."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from training_data import logged, tiny_arguments, tiny_config

from necf_jax.models.model_file import load_model
from necf_jax.training.checkpoints import latest_progress
from necf_jax.training.loop import train_on

pytestmark = pytest.mark.slow

PATIENCE = 600


@contextmanager
def started(arguments, devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-m", "necf_jax", *arguments]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(process, text):
    said = []
    for line in process.stderr:
        if text in line:
            return
        said.append(line)
    raise AssertionError(f"it ended without saying {text!r}:\n{''.join(said)}")


def losses(workdir):
    return {line["step"]: line["loss"] for line in logged(workdir) if "loss" in line}


def test_after_sigkill_the_result_equals_an_unbroken_run(dataset, two_devices, unbroken_run, tmp_path):
    with started(tiny_arguments(dataset, tmp_path), devices=2) as process:
        wait_for(process, "step 10/12")  # The checkpoint of step 8 is still being written.
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert train_on(two_devices, tiny_config(), tmp_path, dataset).digest == load_model(unbroken_run).digest
    assert losses(tmp_path) == losses(unbroken_run)
    assert all(path.name.isdecimal() for path in (tmp_path / "checkpoints").iterdir())


def test_two_hosts_train_as_one_does_and_both_stop_at_a_sigterm_to_either(dataset, two_devices, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments = tiny_arguments(dataset, tmp_path / "two", num_steps=10**6)
    arguments += ["--coordinator", address, "--num-processes", "2", "--process-id"]
    with ExitStack() as stack:
        first, second = (stack.enter_context(started([*arguments, index], devices=1)) for index in "01")
        wait_for(first, "step 6/")
        second.terminate()
        said = [process.communicate(timeout=PATIENCE)[1] for process in (first, second)]
        assert [first.returncode, second.returncode] == [143, 143], said

    stopped = latest_progress(tmp_path / "two" / "checkpoints").step
    assert stopped > 6
    config = tiny_config(num_steps=stopped + 2)
    two, one = (train_on(two_devices, config, tmp_path / name, dataset).arrays for name in ("two", "one"))
    for name in one:
        np.testing.assert_allclose(two[name], one[name], atol=1e-5)
    scores = [
        [line for line in logged(tmp_path / name) if "validation_auc" in line] for name in ("two", "one")
    ]
    assert scores[0] == scores[1]
