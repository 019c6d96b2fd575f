import json
import pickle
import zipfile

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from small_models import small_model, state_dict, write_pth

from necf_jax import Extractor, InputError, Model, load_model, save_model


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("models"), small_model()
    save_model(model, folder / "model.safetensors")
    write_pth(folder / "model.pth", state_dict(model))
    return folder, model


def with_record(source, out, **changes):
    """Copy a model file, with other values in its header's record."""
    with safetensors.safe_open(source, "numpy") as file:
        record = json.loads(file.metadata()["necf"]) | changes
    safetensors.numpy.save_file(safetensors.numpy.load_file(source), out, {"necf": json.dumps(record)})
    return out


@pytest.mark.parametrize("name", ["model.safetensors", "model.pth", "."])
def test_every_container_gives_the_same_model(stored, name):
    folder, model = stored
    loaded = load_model(folder / name)
    assert loaded.digest == model.digest != small_model(seed=1).digest
    np.testing.assert_array_equal(
        loaded.variables["params"]["kernel_1"], model.variables["params"]["kernel_1"]
    )


def test_format_version_1_gives_the_residual_it_always_gave(fixtures):
    folder = fixtures / "model-v1"
    extractor = Extractor(folder / "model.safetensors", postprocess=False)
    assert extractor.record()["digest"] == (folder / "digest.txt").read_text().strip()
    np.testing.assert_allclose(
        extractor.fingerprint(folder / "photo.npy"), np.load(folder / "residual.npy"), atol=0.01
    )


@given(st.sampled_from(["model.safetensors", "model.pth"]), st.data())
def test_damage_is_refused_or_harmless(stored, name, data):
    folder, model = stored
    content = bytearray((folder / name).read_bytes())
    place = data.draw(st.integers(0, len(content) - 1))
    if data.draw(st.booleans()):
        del content[place:]
    else:
        content[place] ^= data.draw(st.integers(1, 255))
    (folder / "damaged").write_bytes(content)
    try:
        assert load_model(folder / "damaged").digest == model.digest
    except InputError as error:
        assert "damaged" in str(error)


@pytest.mark.parametrize("zipped", [True, False])
def test_a_pickle_that_would_run_code_is_refused(tmp_path, zipped):
    class Toucher:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    path = tmp_path / "model.pth"
    path.write_bytes(pickle.dumps(Toucher()))
    if zipped:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("archive/data.pkl", pickle.dumps(Toucher()))
    with pytest.raises(InputError, match="refused"):
        load_model(path)
    assert not (tmp_path / "ran").exists()


def test_a_tensor_cannot_reach_outside_its_storage(stored, tmp_path):
    with pytest.raises(InputError, match="damaged"):
        load_model(write_pth(tmp_path / "model.pth", state_dict(stored[1]), offset=10))


def test_foreign_models_are_named(stored, tmp_path):
    tensors = state_dict(stored[1])
    with pytest.raises(InputError, match=r"fc\.weight"):
        load_model(write_pth(tmp_path / "a.pth", {"fc.weight": np.zeros(3, "f4")}))
    with pytest.raises(InputError, match="convolution 1 has shape"):
        load_model(write_pth(tmp_path / "b.pth", {**tensors, "module.model.2.weight": np.zeros(3, "f4")}))
    with pytest.raises(InputError, match="not finite"):
        load_model(
            write_pth(tmp_path / "c.pth", {**tensors, "module.model.2.bias": np.full(8, np.nan, "f4")})
        )
    safetensors.numpy.save_file(tensors, tmp_path / "d.safetensors")
    with pytest.raises(InputError, match="not a necf model"):
        load_model(tmp_path / "d.safetensors")
    save_model(Model(stored[1].network.clone(depth=4), stored[1].variables), tmp_path / "e.safetensors")
    with pytest.raises(InputError, match="do not fit"):
        load_model(tmp_path / "e.safetensors")


def test_limits_and_newer_versions_are_named(stored, tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate((512 << 20) + 1)
    with pytest.raises(InputError, match="limit of 512 MB"):
        load_model(tmp_path / "huge")
    with_record(stored[0] / "model.safetensors", tmp_path / "newer", version=2)
    with pytest.raises(InputError, match="Upgrade"):
        load_model(tmp_path / "newer")


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ({"architecture": "unet"}, "unet"),
        ({"architecture": "dncnn", "layers": 3}, "layers"),
        ({"architecture": "dncnn", "depth": 10**9}, "depth"),
    ],
)
def test_a_bad_description_is_named(stored, tmp_path, spec, cause):
    with pytest.raises(InputError, match=cause):
        load_model(with_record(stored[0] / "model.safetensors", tmp_path / "m", network=spec))


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("default-raw-v1", "a436fc197121dbe710cb30c64cce5b66ebd5919530e2d59fc199eaa81ab95796"),
        ("default-processed-v1", "751ba1be5bef49dc644f71c27ae329e79a75d6e0b9899db82fc1740eb6d77854"),
        ("default-raw-v2", "3e9feabc92a0564993e519df7dd770d16fa7b4e5d84bf025c5b799e37a4f2215"),
        ("default-processed-v2", "5f3ace55528a06659238022d08bf379b54a32b707605221381949cb938807756"),
        ("default-raw-v3", "05002812cad599d187ba8fce7609e157f9ea6ae4ff886f8febb100920614b5ae"),
        ("default-processed-v3", "5f3ace55528a06659238022d08bf379b54a32b707605221381949cb938807756"),
    ],
)
def test_the_weights_that_stored_galleries_depend_on_are_still_shipped(name, digest):
    assert load_model(name).digest == digest
