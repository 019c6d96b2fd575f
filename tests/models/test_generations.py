"""Stored fingerprints keep using the shipped weights that made them, even after `default` changes."""

import shutil

import jax
import numpy as np
import pytest
from gallery_photos import shots
from sensor_photos import load_arrays, save_photos

import necf_jax
from necf_jax import InputError, model_names
from necf_jax.extraction import extractor
from necf_jax.models import Model, load_model, model_file, save_model

pytestmark = pytest.mark.slow


@pytest.fixture
def upgrade(tmp_path, monkeypatch):
    """Installs a newer generation, whose every fingerprint has the opposite sign."""

    def install():
        folder = shutil.copytree(model_file.SHIPPED, tmp_path / "shipped")
        for kind in model_names.KINDS:
            old = load_model(f"default-{kind}")
            params = {**old.variables["params"], "synthesis": -old.variables["params"]["synthesis"]}
            save_model(
                Model(old.network, jax.device_get({"params": params})), folder / f"{kind}-v9.safetensors"
            )
        monkeypatch.setattr(model_file, "SHIPPED", folder)
        for module in (model_names, extractor):
            monkeypatch.setattr(module, "GENERATIONS", ("v9", *module.GENERATIONS))

    return install


@pytest.mark.parametrize("name", ["default", "default-raw"])
def test_a_gallery_keeps_its_weights_after_an_upgrade(tmp_path, upgrade, name):
    folder, (query,) = tmp_path / "gallery", shots(tmp_path, 1, [9])
    necf_jax.Gallery(folder, name).enroll(shots(tmp_path, 1, [0, 1]), "s1")
    before = necf_jax.Gallery(folder).identify(query).scores[0].ncc
    assert before > 0.3
    old = f"{name}-{model_names.GENERATIONS[0]}"
    upgrade()
    for model in (None, name, old):
        assert necf_jax.Gallery(folder, model).identify(query).scores[0].ncc == pytest.approx(before)
    with pytest.raises(InputError, match=f"made with model {old} .*, not {name}-v9 "):
        necf_jax.Gallery(folder, f"{name}-v9")


def test_a_fingerprint_folder_grows_with_its_own_weights_and_a_new_one_gets_the_new(tmp_path, upgrade):
    photos = save_photos(tmp_path / "photos", cameras=2, photos=2)
    whole = load_arrays(necf_jax.extract(photos, tmp_path / "whole"))
    necf_jax.extract(sorted(photos.glob("cam0/*")), tmp_path / "part")
    upgrade()
    np.testing.assert_allclose(load_arrays(necf_jax.extract(photos, tmp_path / "part")), whole, atol=1e-5)
    np.testing.assert_allclose(
        load_arrays(necf_jax.extract(photos, tmp_path / "new")), -np.array(whole), atol=1e-5
    )
    assert necf_jax.evaluate(photos, tmp_path / "report", against=tmp_path / "part")["auc"] == 1


def test_the_first_weights_have_names_of_their_own(fixtures):
    record = necf_jax.Extractor("default-v1").record()
    assert record["model"] == "default-v1"
    assert record["digest"] in (fixtures / "gallery-default-v1" / "gallery.json").read_text()
    with pytest.raises(InputError, match="default-v1 is not one network"):
        load_model("default-v1")
    with pytest.raises(InputError, match="no such model"):
        load_model("default-raw-v0")
