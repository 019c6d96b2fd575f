"""Arrays, bytes, file objects and NumPy numbers in, and objects that describe themselves out."""

import io
import re
from importlib import metadata
from pathlib import Path
from unittest.mock import Mock

import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from gallery_photos import capture, save, shots
from photo_files import colour_values, save_dng, sensor_values
from PIL import Image
from sensor_photos import load_arrays, read_index

import necf_jax
from necf_jax import BlockFilter, Extractor, Gallery, InputError
from necf_jax.cli.terminal import FLAGS, with_flags
from necf_jax.dataset.format import DatasetMetadata
from necf_jax.errors import missing_extra

CAMERAS = {f"s{sensor}": [capture(sensor, shot) for shot in range(2)] for sensor in range(2)}


def tiff_bytes(pixels):
    file = io.BytesIO()
    tifffile.imwrite(file, pixels)
    return file.getvalue()


def assert_read_alike(path):
    read_photo = Extractor("wavelet").read
    expected = read_photo(path)
    with path.open("rb") as file:
        found = [read_photo(file), read_photo(path.read_bytes()), read_photo(file)]
    for photo in found:
        assert (photo.digest, photo.kind, photo.cfa, photo.white) == (
            expected.digest,
            expected.kind,
            expected.cfa,
            expected.white,
        ), path
        np.testing.assert_array_equal(photo.black, expected.black)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".bmp", ".ppm", ".npy", ".dng"])
def test_bytes_and_file_objects_read_as_their_file_does(tmp_path, suffix):
    path = tmp_path / f"photo{suffix}"
    if suffix == ".dng":
        save_dng(path, sensor_values(12), black=(64,), preview=True)
    elif suffix == ".npy":
        np.save(path, np.asfortranarray(sensor_values(12)))
    else:
        Image.fromarray(colour_values()).save(path)
    assert_read_alike(path)


def test_real_files_need_no_name_to_be_read_as_raw(real_data):
    for path in (*(real_data / "formats").iterdir(), min((real_data / "raw").glob("*/*"))):
        assert_read_alike(path)


def test_every_form_of_a_photo_gives_one_fingerprint(tmp_path):
    extractor, (first, second) = Extractor("wavelet", crop=np.int64(128)), CAMERAS["s0"]
    paths = shots(tmp_path, 0, range(2))
    for photo in (first, jnp.asarray(first), tiff_bytes(first), io.BytesIO(tiff_bytes(first)), [first]):
        np.testing.assert_array_equal(extractor.fingerprint(photo), extractor.fingerprint(paths[0]))
    for photos in (paths, np.array(list(map(str, paths))), iter([first, tiff_bytes(second)])):
        np.testing.assert_array_equal(extractor.fingerprint(photos), extractor.fingerprint(*paths))
    np.testing.assert_array_equal(first, capture(0, 0))


@pytest.mark.parametrize(
    ("photo", "cause"),
    [
        (np.zeros((5, 32, 32)), r"<array .*several as a list"),
        (np.full((32, 32), np.nan), "NaN"),
        (b"", "empty"),
        (b"\x01" * 500, "not a photo in a known format"),
        (tiff_bytes(capture(0, 0))[:500], "truncated"),
        (io.StringIO("text"), "'rb'"),
        (7, "int is not a photo"),
        ([], "needs a photo"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_photo_is_named(photo, cause):
    with pytest.raises(InputError, match=cause):
        Extractor("wavelet").fingerprint(photo)


def test_a_dict_of_arrays_is_extracted_evaluated_and_prepared_as_its_files_are(tmp_path):
    for sensor in range(2):
        shots(tmp_path / "photos", sensor, range(2))
    found = {}
    for name, photos in (("files", tmp_path / "photos"), ("arrays", CAMERAS)):
        prints = necf_jax.extract(photos, tmp_path / f"{name}-prints", "wavelet")
        necf_jax.evaluate(photos, tmp_path / name, models="wavelet", postprocess=np.True_)
        necf_jax.prepare(photos, tmp_path / f"{name}-data", crop=np.int32(32))
        labels = (
            [row["camera"] for row in read_index(prints)],
            DatasetMetadata.read(tmp_path / f"{name}-data").digest,
        )
        found[name] = labels, load_arrays(prints), np.load(tmp_path / name / "ncc.npy")
    np.testing.assert_equal(found["arrays"], found["files"])
    with pytest.raises(InputError, match="dict of each camera's photos"):
        necf_jax.evaluate(CAMERAS["s0"], tmp_path / "unlabelled")


def test_a_changed_array_is_extracted_again_and_a_bad_one_is_named_by_its_place(tmp_path):
    before = load_arrays(necf_jax.extract([capture(0, 0)], tmp_path, "wavelet"))
    with pytest.raises(InputError, match=r"<bytes at 1, \w+>: the file is empty(.|\n)*`skip_bad=True`"):
        necf_jax.extract([capture(1, 0), b""], tmp_path, "wavelet")
    assert not np.allclose(load_arrays(tmp_path), before)
    assert len(list(tmp_path.glob("*.npy"))) == 2


def test_a_gallery_takes_arrays_and_its_results_describe_themselves(tmp_path):
    gallery = Gallery(tmp_path, "wavelet", blocks=BlockFilter(block=np.int64(32), keep=np.float32(50)))
    results = gallery.enroll(CAMERAS)
    (again,) = gallery.enroll([tiff_bytes(capture(1, 0)), capture(1, 2)], "s1")
    answer = gallery.identify(io.BytesIO(tiff_bytes(capture(1, 9))), top=np.int64(1))
    camera, extractor = gallery.cameras()[1], Extractor("wavelet", crop=64)
    photo, model = (
        extractor.read(save(tmp_path / ".a.tif", capture(0, 0))),
        necf_jax.load_model("default-raw"),
    )
    assert repr(again) == "Enrolment('s1', 1 added, 1 repeated, 0 skipped, 3 in all)"
    assert repr(camera) == "Camera('s1', 128×128 raw, 3 photos)"
    assert re.search(
        r"verdict='match', camera='s1', best='s1' with PCE [\d.]+ of [\d.]+ needed", repr(answer)
    )
    assert (repr(extractor), repr(gallery)) == ("Extractor('wavelet', crop=64)", f"Gallery('{tmp_path}')")
    assert repr(photo).endswith("raw uint16[64, 64], black 0, white 65520)")
    assert re.fullmatch(r"Model\(Strided\(channels=1, .*\), 187,288 weights\)", repr(model))
    for result in (*results, *again.added, answer, *answer.scores, camera, photo, extractor.settings):
        assert type(result) is getattr(necf_jax, type(result).__name__)


def test_a_key_takes_arrays_and_bytes(tmp_path):
    key, signed = tmp_path / "key", tmp_path / "signed.tif"
    margin = necf_jax.enroll_key([capture(2, n) for n in range(4)], key, model="wavelet", crop=np.uint8(128))
    assert isinstance(margin, necf_jax.Margin)
    assert necf_jax.sign_photo(tiff_bytes(capture(2, 9)), key, signed) > margin.threshold
    assert necf_jax.verify_signature(signed.read_bytes(), key / "public.pem")["shape"] == [64, 128]
    with pytest.raises(necf_jax.VerificationError, match=r"^<array \w+>: does not recover"):
        necf_jax.sign_photo(capture(3, 9), key, signed)


def test_numpy_numbers_reach_records_as_plain_ones(tmp_path):
    necf_jax.simulate(tmp_path, cameras=np.int64(1), photos=np.int8(1), size=np.int32(32), seed=jnp.int32(3))
    assert '"seed": 3' in (tmp_path / "simulation.json").read_text()
    assert type(necf_jax.load_config("local", {"num_steps": np.int64(5)}).num_steps) is int
    assert (
        necf_jax.Model(necf_jax.DnCNN(depth=np.int64(3)), {}).digest
        == necf_jax.Model(necf_jax.DnCNN(depth=3), {}).digest
    )


def test_a_missing_extra_can_be_installed_without_a_checkout(monkeypatch):
    said = str(missing_extra("It needs one", "sm2"))
    assert said == """It needs one. Run: pip install 'gmalg<2,>=1' (or in a checkout: pip install ".[sm2]")"""
    monkeypatch.setattr(metadata, "requires", Mock(side_effect=metadata.PackageNotFoundError))
    assert str(missing_extra("It needs one", "sm2")) == 'It needs one. Run: pip install ".[sm2]"'


def test_only_the_command_line_knows_its_flags():
    package = Path(necf_jax.__file__).parent
    text = "".join(path.read_text() for path in package.rglob("*.py") if path.parent.name != "cli")
    assert not re.findall(r"(?<![-\w])--[a-z][a-z-]+\b(?!:)", text)
    shell = "".join(path.read_text() for path in (package / "cli").glob("*.py"))
    assert all(f'"{flag}"' in shell for flag in FLAGS.values())
    said = "Pass `crop=64`, `skip_bad=True` or `config.init='my run'` to `extract()`, not `a.jpg`."
    assert (
        with_flags(said)
        == "Pass --crop 64, --skip-bad or --config.init=my run to `necf extract`, not `a.jpg`."
    )
