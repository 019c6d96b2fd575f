"""Training in processes of its own: killed, and joined over loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest
from examples import ROOT, blocks
from host_processes import RENUMBERED
from training_data import TINY, committed_steps, logged, tiny_arguments, tiny_config

from necf_jax import load_config, load_model
from necf_jax.runtime.devices import data_mesh
from necf_jax.training import parts
from necf_jax.training.loop import train_on

pytestmark = [pytest.mark.slow, pytest.mark.processes]

PATIENCE = 600
GUIDE = ROOT / "docs/guides/customising.md"
NECF = ("-m", "necf_jax")
AS_HOST = f"""
from necf_jax.cli.main import main
from necf_jax.runtime import hosts
hosts.HEARTBEAT_SECONDS = 8
{RENUMBERED}
raise SystemExit(main())
"""
WORKERS = {"input__on_device": "never", "input__processes": 1}


@contextmanager
def started(arguments, devices, program=NECF, group=0):
    """In a new process group, or in `group`."""
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": paths}
    command = [sys.executable, *map(str, (*program, *arguments))]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, process_group=group, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def two_hosts(arguments):
    """JAX's hosts 0 and 1, which joined as processes 1 and 0. Both are in the first one's process group."""
    arguments = [*arguments, "--coordinator", free_address(), "--num-processes", "2", "--process-id"]
    with (
        started([*arguments, 1], 1, ("-c", AS_HOST)) as first,
        started([*arguments, 0], 1, ("-c", AS_HOST), group=first.pid) as second,
    ):
        yield first, second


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
    with started(tiny_arguments(dataset, tmp_path, **WORKERS), devices=2) as process:
        wait_for(process, "step 10/12")  # The checkpoint of step 8 is still being written.
        assert psutil.Process(process.pid).children()
        process.kill()
        process.communicate(timeout=PATIENCE)  # The pipes stay open as long as any worker lives.
        assert process.returncode == -signal.SIGKILL
    assert train_on(two_devices, tiny_config(), tmp_path, dataset).digest == load_model(unbroken_run).digest
    assert losses(tmp_path) == losses(unbroken_run)
    assert all(path.name.isdecimal() for path in (tmp_path / "checkpoints").iterdir())


def test_two_hosts_train_with_own_parts_as_one_device_does(dataset, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_registered", {})
    file = tmp_path / "contrastive.py"
    file.write_text(next(one.text for one in blocks(GUIDE.read_text()) if one.file == file.name))
    keys = TINY | {"num_steps": 2, "micro_batch_size": 4, "optimizer.name": "sgd", "ema_decay": 0.5}
    keys |= {"augment.turns": True, "augment.noise": 1.0, "loss.frequency": 0.0}
    arguments = ["train", "--config", file, "--data", dataset, "--workdir", tmp_path / "two"]
    with two_hosts([*arguments, *(f"--config.{key}={value}" for key, value in keys.items())]) as hosts:
        train_on(data_mesh(jax.devices()[:1]), load_config(file, keys), tmp_path / "one", dataset)
        said = [process.communicate(timeout=PATIENCE)[1] for process in hosts]
        assert [process.returncode for process in hosts] == [0, 0], said
    for two, one in zip(logged(tmp_path / "two"), logged(tmp_path / "one"), strict=True):
        for key in one.keys() & {"contrastive_loss", "gradient_norm", "validation_loss"}:
            assert two[key] == pytest.approx(one[key], rel=1e-4)
    two, one = (load_model(tmp_path / name / "checkpoints/2").arrays for name in ("two", "one"))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), two, one)


def test_two_hosts_train_as_one_does_and_both_stop_at_a_sigterm_to_either(dataset, two_devices, tmp_path):
    with two_hosts(tiny_arguments(dataset, tmp_path / "two", num_steps=10**6)) as (first, second):
        wait_for(first, "step 6/")
        second.terminate()
        said = [process.communicate(timeout=PATIENCE)[1] for process in (first, second)]
        assert [first.returncode, second.returncode] == [143, 143], said

    stopped = committed_steps(tmp_path / "two")[-1]
    assert stopped > 6
    config = tiny_config(num_steps=stopped + 2)
    two, one = (train_on(two_devices, config, tmp_path / name, dataset).arrays for name in ("two", "one"))
    for name in one:
        np.testing.assert_allclose(two[name], one[name], atol=1e-5)
    scores = [
        [line for line in logged(tmp_path / name) if "validation_auc" in line] for name in ("two", "one")
    ]
    assert scores[0] == scores[1]


@pytest.mark.parametrize(("hosts", "number"), [(1, signal.SIGTERM), (2, signal.SIGINT)])
def test_a_signal_to_the_whole_group_saves_the_step_reached(dataset, tmp_path, hosts, number):
    arguments = tiny_arguments(dataset, tmp_path, num_steps=10**6, checkpoint_every=10**6, **WORKERS)
    with two_hosts(arguments) if hosts == 2 else started(arguments, devices=2) as running:
        processes = running if hosts == 2 else [running]
        wait_for(processes[0], "step 6/")
        os.killpg(processes[0].pid, number)
        said = [process.communicate(timeout=PATIENCE)[1] for process in processes]
        assert [process.returncode for process in processes] == [128 + number] * hosts, said
    assert "Traceback" not in "".join(said)
    assert committed_steps(tmp_path)[-1] == max(losses(tmp_path)) > 6


@pytest.mark.parametrize("process", [0, 1])
def test_when_a_host_is_killed_the_other_ends_with_one_plain_message(dataset, tmp_path, process):
    with two_hosts(tiny_arguments(dataset, tmp_path, num_steps=10**6)) as hosts:
        wait_for(hosts[0], "step 10/")
        hosts[1 - process].kill()
        said = hosts[process].communicate(timeout=PATIENCE)[1]
    assert hosts[process].returncode == 2, said
    *others, last = said.splitlines()
    assert last.startswith(f"necf: process {process} was killed or cut off, so the job has ended.")
    if process:  # Only the first host reports on the training.
        assert [line for line in others if "Gloo" not in line] == [
            f"Host 1 of 2 is process 0, on {socket.gethostname()}, with 1 × cpu."
        ]
    else:
        assert all(line.startswith(("step ", "warning: the residuals")) for line in others), said
    assert committed_steps(tmp_path)[-1] >= 4


def test_what_goes_wrong_on_one_host_ends_both(dataset, unbroken_run, tmp_path):
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken" / "thesis.tex").touch()
    address, program = free_address(), [Path(__file__).with_name("failing_host.py")]
    with ExitStack() as stack:
        hosts = [stack.enter_context(started([address, n, dataset, tmp_path], 1, program)) for n in (0, 1)]
        said = [host.communicate(timeout=PATIENCE) for host in hosts]
        assert [host.returncode for host in hosts] == [0, 0], said
    for endings in (json.loads(printed.splitlines()[-1]) for printed, _ in said):
        assert "not a necf run (such as thesis.tex)" in endings["taken"]
        assert "nowhere: not a prepared data set" in endings["no data"]
        assert "host 1 has other settings" in endings["other seed"]
        assert "division by zero" in endings["callback"]
        assert "a shard is damaged" in endings["unreadable"]
        assert "a checkpoint could not be written" in endings["full"]
        assert endings["starting"] == "KeyboardInterrupt: "
    assert committed_steps(tmp_path / "unreadable")[-1] == 4  # Step 8 was due, and is unsound.
    assert not committed_steps(tmp_path / "starting")
    assert losses(tmp_path / "callback") == pytest.approx(losses(unbroken_run), rel=1e-4)
