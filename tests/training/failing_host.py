"""One of two hosts, on which one thing after another goes wrong. It prints how each training ended.

python failing_host.py ADDRESS HOST DATASET FOLDER
"""

import json
import signal
import sys
from pathlib import Path
from unittest import mock

import tensorstore
from training_data import tiny_config

from necf_jax import InputError, train
from necf_jax.runtime.hosts import join_coordinator
from necf_jax.training.sources import DatasetSource

address, host, dataset, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]), Path(sys.argv[4])
join_coordinator(address, 2, host)
batch, validation, endings = DatasetSource.batch, DatasetSource.validation, {}


def attempt(name, data=dataset, callback=None, **keys):
    try:
        train(tiny_config(input__on_device="never", **keys), folder / name, data, callback=callback)
    except (Exception, KeyboardInterrupt) as error:
        endings[name] = f"{type(error).__name__}: {error}"


def unreadable(source, step, *rows, **options):
    if host == 1 and step == 7:
        raise InputError("a shard is damaged")
    return batch(source, step, *rows, **options)


def interrupted(source):
    if host == 1:
        signal.raise_signal(signal.SIGINT)
    return validation(source)


attempt("taken")
attempt("no data", data=folder / "nowhere" if host else dataset)
attempt("other seed", seed=host)
attempt("callback", callback=lambda step, _: 1 / (step - 6))
with mock.patch.object(DatasetSource, "batch", unreadable):
    attempt("unreadable")
with mock.patch.object(tensorstore, "open", side_effect=OSError("the disk is full")):
    attempt("full")
attempt("callback")  # Without the callback, it resumes.
with mock.patch.object(DatasetSource, "validation", interrupted):
    attempt("starting")
print(json.dumps(endings))
