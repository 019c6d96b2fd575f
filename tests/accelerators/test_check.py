import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import reference

from necf_jax.accelerators import check as trials
from necf_jax.accelerators import references
from necf_jax.accelerators.check import share_of_peak
from necf_jax.cli.main import main
from necf_jax.extraction import folder
from necf_jax.extraction.runner import Runner

SMALL = trials.Sizes((64, 96), 16, 1, 2, 13, (64, 96), 1)


@pytest.fixture
def check(monkeypatch, capsys):
    """Runs `necf check` with those trials. Gives its status, each verdict, and its message."""

    def run(*chosen):
        monkeypatch.setattr(trials, "ON_CPU", SMALL)
        monkeypatch.setattr(trials, "TRIALS", chosen)
        status, printed = main(["check"]), capsys.readouterr()
        return (
            status,
            {row[:28].strip(): row[46:].split()[0] for row in printed.out.splitlines()[3:]},
            printed.err,
        )

    return run


def test_the_numpy_filters_equal_those_of_pywavelets_and_scipy():
    image = np.random.default_rng(0).normal(100, 8, (117, 130))
    np.testing.assert_allclose(
        references.wavelet_residual(image), reference.wavelet_residual(image), atol=1e-9
    )
    expected = reference.wiener(reference.zero_mean(image))
    np.testing.assert_allclose(references.postprocess(image, False), expected, atol=1e-9)


@pytest.mark.slow
def test_sound_devices_pass(check):
    status, verdicts, _ = check(*trials.TRIALS)
    assert (status, list(verdicts.values())) == (0, ["ok"] * 23)


@pytest.mark.slow
def test_a_column_major_result_that_is_written_as_it_lies_fails(check, monkeypatch):
    write = folder.write_npy
    monkeypatch.setattr(folder, "write_npy", lambda file, x: write(file, x.ravel("F").reshape(x.shape)))
    status, verdicts, message = check(trials.storages, trials.host_matrices)
    assert status == 1
    assert list(verdicts.values()) == ["MISMATCH"] * 3 + ["ok"] * 2
    assert "folder, float32; folder, float16; folder, bits." in message


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [lambda values: values[::-1], lambda values: values.at[5, 0, 0].set(np.nan)]
)
def test_a_result_on_the_wrong_device_or_with_one_nan_fails(check, monkeypatch, fault):
    finish = Runner.finish

    def faulty(*arguments):
        done = finish(*arguments)
        return done._replace(values=jax.device_put(fault(done.values), done.values.sharding))

    monkeypatch.setattr(Runner, "finish", faulty)
    status, verdicts, _ = check(trials.postprocessing)
    assert (status, set(verdicts.values())) == (1, {"MISMATCH"})


@pytest.mark.slow
def test_a_search_that_finds_the_wrong_shift_fails(check, monkeypatch):
    def mirrored(x, *rest, spectrum_on=trials.spectrum_on):
        return spectrum_on(x, *rest).conj()

    monkeypatch.setattr(trials, "spectrum_on", mirrored)
    status, verdicts, _ = check(trials.gallery)
    assert (status, [name for name in verdicts if verdicts[name] != "ok"]) == (1, ["gallery, crop search"])


def test_the_share_of_peak_counts_each_product_at_its_own_precision():
    def products(x):
        return jax.numpy.matmul(x.astype("bfloat16") @ x.astype("bfloat16"), x, precision="highest")

    traced = jax.jit(products).trace(jax.ShapeDtypeStruct((1000, 1000), "f4"))
    outcome = trials.Outcome("", 0, 0, "", 4 * 2e9 * (1 + 6) / 197e12, [(traced, 1)])
    tpu = SimpleNamespace(device_kind="TPU v5 lite")
    assert share_of_peak(outcome, tpu) == "25.0 %"
    assert share_of_peak(dataclasses.replace(outcome, programs=[(traced, 2)]), tpu) == "50.0 %"
    assert share_of_peak(outcome, jax.devices()[0]) == ""
