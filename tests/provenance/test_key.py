import base64
import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
import rawpy
import tifffile
from hypothesis import given, settings, strategies
from PIL import Image

import necf_jax
from necf_jax import (
    DnCNN,
    Extractor,
    InputError,
    Margin,
    Model,
    VerificationError,
    save_model,
    sign_photo,
    verify_signature,
)
from necf_jax.photos.photo import take_half
from necf_jax.provenance.halves import new_half_extractor
from necf_jax.provenance.key.margin import public_predictors, without_leak
from necf_jax.provenance.key.signing import read_key
from necf_jax.provenance.notes import EnrolledPhotos, row_noise
from necf_jax.provenance.records import window_of

enroll_key = partial(necf_jax.enroll_key, model="wavelet")
read_photo = Extractor("wavelet").read

PUBLIC_ROWS = np.arange(128) % 4 < 2


@pytest.fixture(scope="module")
def owner(camera):
    return camera(1)


@pytest.fixture(scope="module")
def key(owner, tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys") / "key"
    enroll_key(owner.photos(4), folder)
    return folder


@pytest.mark.parametrize(("algorithm", "split"), [("ecdsa", "pairs"), ("sm2", "rows")])
def test_enroll_sign_and_verify_as_commands(necf, camera, tmp_path, algorithm, split):
    if algorithm == "sm2":
        pytest.importorskip("gmalg")
    owner, key, signed = camera(2), tmp_path / "key", tmp_path / "new" / "signed.dng"
    owner.photos(3)
    assert (
        necf("key", "enroll", owner.folder, "--out", key, "--algorithm", algorithm, "--split", split)[0] == 0
    )
    assert {path.name for path in key.iterdir()} - {"model.safetensors"} == {"key.json", "public.pem"}
    assert (key / "key.json").stat().st_mode & 0o077 == 0
    photo = owner.photo()
    assert necf("key", "sign", photo, "--key", key, "--out", signed)[0] == 0
    assert necf("key", "verify", signed, "--public-key", key / "public.pem")[0] == 0
    assert necf("key", "verify", photo, "--public-key", key / "public.pem")[0] == 1
    with rawpy.imread(str(signed)) as raw:
        rows = PUBLIC_ROWS if split == "pairs" else slice(0, None, 2)
        assert np.array_equal(raw.raw_image, read_photo(photo).pixels[rows])


def test_the_signed_half_keeps_its_mosaic_and_develops(owner, key, tmp_path):
    sign_photo(owner.photo(), key, tmp_path / "signed")
    record = verify_signature(tmp_path / "signed", key / "public.pem")
    assert (record["shape"], record["photo_shape"], record["white"]) == ([64, 128], [128, 128], 4095)
    assert record["cfa"] == read_photo(tmp_path / "signed").cfa == "GRBG"
    with rawpy.imread(str(tmp_path / "signed")) as raw:
        assert raw.postprocess().shape == (64, 128, 3)


@pytest.mark.parametrize(("name", "read"), [("a.PNG", Image.open), ("a.tiff", tifffile.imread)])
def test_viewers_open_the_other_formats(owner, key, tmp_path, name, read):
    photo = owner.photo()
    sign_photo(photo, key, tmp_path / name)
    assert np.array_equal(read(tmp_path / name), read_photo(photo).pixels[PUBLIC_ROWS])
    assert np.array_equal(read_photo(tmp_path / name).pixels, read_photo(photo).pixels[PUBLIC_ROWS])


def test_a_lossy_format_is_refused(owner, key, tmp_path):
    with pytest.raises(InputError, match=r"Name it \*\.dng"):
        sign_photo(owner.photo(), key, tmp_path / "signed.jpg")


def test_processed_photos_work_with_a_warning(necf, camera, tmp_path):
    owner, paths = camera(3), [tmp_path / f"{n}.png" for n in range(4)]
    for path in paths:
        Image.fromarray((owner.pixels()[..., None] / [16, 17, 18]).astype(np.uint8)).save(path)
    status, said = necf("key", "enroll", *paths[:3], "--model", "wavelet", "--out", tmp_path / "key")
    assert status == 0 and "These photos are processed" in said
    sign_photo(paths[3], tmp_path / "key", tmp_path / "signed")
    assert np.array_equal(Image.open(tmp_path / "signed"), np.asarray(Image.open(paths[3]))[PUBLIC_ROWS])


def test_only_the_private_rows_recover_the_key(owner, key, camera, tmp_path):
    own, foreign = owner.pixels(), camera(4).pixels()
    assert sign_photo(owner.save(np.where(PUBLIC_ROWS[:, None], foreign, own)), key, tmp_path / "a") > 0.3
    with pytest.raises(VerificationError, match="does not recover"):
        sign_photo(owner.save(np.where(PUBLIC_ROWS[:, None], own, foreign)), key, tmp_path / "b")


@pytest.mark.parametrize("split", ["pairs", "rows"])
def test_a_window_keeps_its_private_rows_out_of_the_public_half(owner, split):
    photo = read_photo(owner.photo())
    for height in range(128, 145):
        numbered = replace(photo, pixels=np.indices((height, 128))[0], full_shape=(height, 128))
        private = take_half(window_of(numbered, 100, split).cut(numbered), "private", split).pixels
        assert not np.isin(private, take_half(numbered, "public", split).pixels).any()


def test_texture_in_the_enrolled_photos_does_not_let_their_public_halves_sign(camera, tmp_path):
    owner = camera(5)
    noise = owner.rng.normal(size=(64, 128))
    texture = 25 * np.roll(np.repeat(noise, 2, axis=0), 1, axis=0)  # Equal across each border of the halves.
    pixels = [owner.pixels() + texture, *(owner.pixels(20_000) for _ in range(2))]
    enroll_key([owner.save(each) for each in pixels], tmp_path / "key")
    nearest = np.arange(128) + np.tile([0, 0, -1, 1], 32)
    with pytest.raises(VerificationError):
        sign_photo(owner.save(pixels[0][nearest % 128]), tmp_path / "key", tmp_path / "signed")


@pytest.mark.parametrize("coupling", [-0.13, 0.13])
def test_the_full_coefficients_trade_the_outsiders_leak_for_the_enrolled_halves(camera, coupling):
    """Neighbouring rows correlate by ±0.25."""
    owner = camera(11, shape=(256, 256), coupling=coupling)
    extractor = new_half_extractor("wavelet", "raw", "pairs")
    photos = list(map(read_photo, owner.photos(6, electrons=1200)))
    private, public = ([extractor.evidence(x, half) for x in photos] for half in ("private", "public"))
    fits = [without_leak(extractor, private, public, scenes) for scenes in (np.zeros(6), np.arange(6))]
    own = public_predictors(extractor.fingerprint(public), "pairs")[0]
    truth = owner.gain - owner.gain.mean(0)
    unlimited = public_predictors(truth[np.arange(256) % 4 < 2], "pairs")[0]
    (before, own_before), (after, own_after) = (
        [abs(np.corrcoef(np.hstack(fit), np.hstack(predictor))[0, 1]) for predictor in (unlimited, own)]
        for fit in fits
    )
    assert before > 0.07 and after < 0.4 * before
    assert own_before < 1e-4 and own_after > 0.07


@pytest.mark.parametrize("coupling", [-0.13, 0.13])
def test_a_sensor_with_correlated_neighbours_gets_a_key_that_no_later_public_halves_recover(
    camera, tmp_path, coupling
):
    owner = camera(11, shape=(256, 256), coupling=coupling)
    enrolled = owner.photos(6, electrons=1200)
    margin = enroll_key(enrolled, tmp_path / "key")
    assert margin.typical > 1.3 * margin.threshold > 1.69 * margin.outsider
    assert margin.own_halves > margin.threshold
    assert (
        sign_photo(*owner.photos(1, electrons=1200), tmp_path / "key", tmp_path / "signed") > margin.threshold
    )
    nearest = (np.arange(256) + np.tile([0, 0, -1, 1], 64)) % 256
    for known in (np.mean([read_photo(path).pixels for path in owner.photos(12)], 0), 2000 * owner.gain):
        for forged in (known[nearest], 4200 - known[nearest]):
            with pytest.raises(VerificationError):
                sign_photo(owner.save(forged), tmp_path / "key", tmp_path / "forged")


def test_a_faint_sensor_with_correlated_neighbours_signs_its_later_photos(camera, tmp_path):
    owner = camera(15, shape=(1024, 1024), coupling=0.1)
    margin = enroll_key(owner.photos(6, electrons=190), tmp_path / "key")
    later = [sign_photo(x, tmp_path / "key", tmp_path / "signed") for x in owner.photos(3, electrons=190)]
    assert margin.threshold < 0.03 < min(later) and max(later) < 0.05 and margin.signing_share > 0.8
    assert margin.typical == pytest.approx(np.mean(later), rel=0.2)


@pytest.mark.parametrize("contrast", [0, 0.3])
def test_repeats_of_a_scene_do_not_raise_the_forecast(camera, tmp_path, contrast):
    """Three photos share a grain, which either their pictures or their scores must give away."""
    owner = camera(16, shape=(384, 384))
    view = np.kron(1 + contrast * owner.rng.uniform(-1, 1, (16, 16)), np.ones((24, 24)))
    owner.gain, plain = owner.gain * view * (1 + 0.015 * owner.rng.normal(size=(384, 384))), owner.gain
    owner.relief = 0
    repeats = owner.photos(3, electrons=1500)
    owner.gain, owner.relief = plain, 0.05
    margin = enroll_key(repeats + owner.photos(3, electrons=1500), tmp_path / "key")
    later = [sign_photo(x, tmp_path / "key", tmp_path / "signed") for x in owner.photos(3, electrons=1500)]
    assert margin.scenes == (0, 0, 0, 1, 2, 3)
    assert max(margin.photos) < 1.15 * min(later) and margin.typical > 0.75 * min(later)


def test_the_forecast_counts_each_scene_once():
    margin = Margin(0.1, (0.4, 0.4, 0.4, 0.1, 0.025), 0, scenes=(0, 0, 0, 1, 2))
    assert (margin.typical, margin.signing_share) == pytest.approx((0.1, 0.5))
    # The logarithms are 1, 2 and 3 above the threshold's: t = 2 / √(4/3) = √3, with 2 degrees of freedom.
    assert Margin(1, tuple(np.exp([1, 2, 3])), 0).signing_share == pytest.approx(0.5 + (3 / 5) ** 0.5 / 2)


COPIES = {
    "itself": lambda pixels, rng: pixels,
    "brighter": lambda pixels, rng: 4095 * (pixels / 4095) ** 0.7,
    "8 bits": lambda pixels, rng: pixels // 16 * 16,
    "noisier": lambda pixels, rng: pixels + rng.normal(0, 15, pixels.shape),
    "retouched": lambda pixels, rng: np.where(np.arange(128) < 24, 2000, pixels),
}


@pytest.mark.parametrize("edit", COPIES)
def test_neither_an_enrolled_photo_nor_a_copy_signs(necf, owner, key, tmp_path, monkeypatch, edit):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another machine"))
    photo = owner.save(COPIES[edit](read_photo(owner.folder / "2.dng").pixels.astype(float), owner.rng))
    status, said = necf("key", "sign", photo, "--key", key, "--out", tmp_path / "signed")
    assert status == 2 and f"{key} was enrolled from this photo" in said
    assert not (tmp_path / "signed").exists()


def test_the_list_of_enrolled_photos_is_neither_readable_nor_removable(owner, key, copy, reseal, tmp_path):
    stored = EnrolledPhotos(read_key(key)[0].enrolled)
    assert len(stored.signs) == 4 * 2048 and not stored.includes(
        row_noise(read_photo(owner.folder / "2.dng"))
    )
    reseal((altered := copy(key)) / "key.json", lambda record: record.pop("enrolled"))
    with pytest.raises(VerificationError):
        sign_photo(owner.folder / "2.dng", altered, tmp_path / "signed")


def test_another_key_refuses_an_enrolled_photo_until_the_note_is_deleted(camera, tmp_path):
    photos = camera(17).photos(6)
    enroll_key(photos[:3], tmp_path / "first")
    enroll_key(photos[3:], tmp_path / "second")
    with pytest.raises(InputError, match="first was enrolled from") as refusal:
        sign_photo(photos[0], tmp_path / "second", tmp_path / "signed")
    Path(str(refusal.value).rpartition("delete ")[2].removesuffix(".")).unlink()
    assert sign_photo(photos[0], tmp_path / "second", tmp_path / "signed") > 0.3


@pytest.mark.parametrize(
    "electrons", [[30_000] * 2, [30_000] * 5, [30_000, 300, 300, 300], [300] * 6, [300, 30_000, 30_000]]
)
def test_a_strong_pattern_does_not_make_a_later_photo_a_copy(camera, electrons):
    owner = camera(18, shape=(256, 256))
    *noises, bright, dim = (
        row_noise(read_photo(*owner.photos(1, electrons=n))) for n in (*electrons, 30_000, 300)
    )
    enrolled = EnrolledPhotos.of(noises)
    assert all(map(enrolled.includes, noises)) and not (enrolled.includes(bright) or enrolled.includes(dim))


def test_a_key_of_version_1_still_signs_a_photo_that_it_warns_of(fixtures, copy, reseal, tmp_path, caplog):
    key = copy(fixtures / "key-v1")
    reseal(key / "key.json", lambda record: record.update(withheld=[read_photo(key / "photo.dng").digest]))
    assert sign_photo(key / "photo.dng", key, tmp_path / "signed") > 0.4 and "Do not publish" in caplog.text


def test_a_stored_key_and_a_stored_note_still_know_their_photos(fixtures, tmp_path, monkeypatch):
    key = fixtures / "key-v2"
    with pytest.raises(InputError, match="key-v2 was enrolled from"):
        sign_photo(key / "enrolled.dng", key, tmp_path / "signed")
    assert sign_photo(fixtures / "key-v1" / "photo.dng", key, tmp_path / "signed") > 0.3
    shutil.copytree(fixtures / "enrolled-v1", tmp_path / "necf_jax" / "enrolled")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with pytest.raises(InputError, match="no longer in use"):
        sign_photo(key / "enrolled.dng", fixtures / "key-v1", tmp_path / "signed")


def test_copies_of_a_photo_count_once(camera, tmp_path, caplog):
    owner = camera(12)
    pixels = owner.pixels()
    copies = [owner.save(gain * pixels) for gain in (1, 0.99, 0.9)]
    with pytest.raises(InputError, match="are copies of one photo"):
        enroll_key(copies, tmp_path / "key")
    margin = enroll_key([*copies, *owner.photos(2)], tmp_path / "key")
    assert len(margin.photos) == 3 and max(margin.photos) < 0.7 and "count once" in caplog.text


@pytest.mark.parametrize("splits", [("pairs", "rows"), ("rows", "pairs")])
def test_a_second_split_for_a_camera_is_never_silent(camera, tmp_path, monkeypatch, caplog, splits):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    owner, (first, second) = camera(13), (tmp_path / split for split in splits)

    def said(function, *arguments, **options):
        caplog.clear()
        function(*arguments, **options)
        return caplog.text

    assert (
        "split" in said(enroll_key, owner.photos(3), first, split=splits[0]).replace(str(tmp_path), "")
    ) == (splits[0] == "rows")
    assert "also has" not in said(enroll_key, camera(14).photos(3), tmp_path / "stranger", split=splits[1])
    clash = f"also has '{splits[0]}', in {first}"
    assert clash in said(enroll_key, owner.photos(3), second, split=splits[1], crop=120)
    assert clash in said(sign_photo, owner.photo(), second, tmp_path / "signed")
    assert "also has" in said(sign_photo, owner.photo(), first, tmp_path / "signed")


def test_a_stored_split_note_still_matches_its_camera(fixtures, tmp_path, monkeypatch, caplog):
    shutil.copytree(fixtures / "splits-v1", tmp_path / "necf_jax" / "splits")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    sign_photo(fixtures / "key-v1" / "photo.dng", fixtures / "key-v1", tmp_path / "signed")
    assert "also has 'rows'" in caplog.text


def test_other_photos_do_not_sign_and_leave_nothing(necf, camera, owner, key, tmp_path):
    flat = [owner.save(np.full((128, 128), level)) for level in (0, 2000, 4095)]
    for photo in (camera(6).photo(), camera(1, shape=(128, 136)).photo(), *flat):
        status, said = necf("key", "sign", photo, "--key", key, "--out", tmp_path / "signed")
        assert status == 1 and str(photo) in said
    assert not list(tmp_path.iterdir())


def test_enrolment_refuses_what_cannot_give_a_sound_key(camera, tmp_path):
    owner, stranger = camera(7), camera(8)
    good = owner.photos(3)
    cases = {
        "one is too few": [good[0], shutil.copy(good[0], tmp_path / "twin.dng")],
        "too poor for a dependable key": owner.photos(2, electrons=1000),
        f"{stranger.folder}.*shares no fingerprint": [*good, stranger.photo()],
        "shares no fingerprint": [owner.save(np.full((128, 128), level)) for level in (300, 4095)],
        "public rows give the private ones away": camera(9, coupling=0.8).photos(2, electrons=2500),
        "136×128": [*good, camera(7, shape=(128, 136)).photo()],
        "too small": camera(7, shape=(32, 32)).photos(2),
        "over the limit": good * 22,
    }
    for cause, photos in cases.items():
        with pytest.raises(InputError, match=cause):
            enroll_key(photos, tmp_path / "key")
    assert not (tmp_path / "key").exists()


def test_nothing_is_overwritten(necf, owner, key, tmp_path):
    photo, before = owner.photo(), (key / "key.json").read_bytes()
    content = photo.read_bytes()
    assert necf("key", "enroll", *owner.photos(2), "--out", key)[0] == 2
    for out in (photo, key / "key.json", tmp_path):
        assert necf("key", "sign", photo, "--key", key, "--out", out)[0] == 2
    assert (photo.read_bytes(), (key / "key.json").read_bytes()) == (content, before)
    for _ in range(2):
        assert necf("key", "sign", photo, "--key", key, "--out", tmp_path / "signed")[0] == 0


def flip_one_bit(record):
    masked = bytearray(base64.b64decode(record["sketch"]["masked"]))
    masked[0] ^= 1
    record["sketch"]["masked"] = base64.b64encode(masked).decode()


def test_one_altered_bit_fails_though_the_code_would_correct_it(necf, owner, key, copy, reseal, tmp_path):
    altered, record = copy(key), json.loads((key / "key.json").read_text())
    arguments = ("key", "sign", owner.photo(), "--key", altered, "--out", tmp_path / "signed")
    flip_one_bit(record)
    (altered / "key.json").write_text(json.dumps(record))
    status, said = necf(*arguments)
    assert status == 2 and "checksum" in said
    reseal(altered / "key.json", lambda record: None)
    assert necf(*arguments)[0] == 1
    assert not (tmp_path / "signed").exists()


def test_a_swapped_public_key_is_noticed(key, copy, fixtures, tmp_path):
    altered = copy(key)
    shutil.copy(fixtures / "key-v1" / "public.pem", altered)
    with pytest.raises(InputError, match="belongs to another key"):
        sign_photo(fixtures / "key-v1" / "photo.dng", altered, tmp_path / "signed")


def test_an_oversized_record_is_refused_unread(fixtures, tmp_path):
    with (tmp_path / "key.json").open("wb") as file:
        file.truncate(1 << 30)
    with pytest.raises(InputError, match="too large"):
        sign_photo(fixtures / "key-v1" / "photo.dng", tmp_path, tmp_path / "signed")


@settings(max_examples=80)
@given(strategies.data())
def test_any_altered_field_is_refused_or_gives_another_key(
    fixtures, tmp_path_factory, reseal, scramble, data
):
    folder = Path(shutil.copytree(fixtures / "key-v1", tmp_path_factory.mktemp("key") / "key"))
    original, _ = read_key(folder)
    reseal(folder / "key.json", lambda record: scramble(data, record))
    try:
        helper, _ = read_key(folder)
    except InputError as error:
        assert str(folder) in str(error)
    else:
        same_key = helper.signing_key(bytes(16)).public == original.signing_key(bytes(16)).public
        assert same_key == (json.dumps(helper.record()) == json.dumps(original.record()))


def test_a_network_is_kept_with_its_key_and_checked(camera, tmp_path):
    network = DnCNN(depth=2, width=4)
    shapes = jax.eval_shape(network.init, jax.random.key(0), np.zeros((1, 8, 8, 1), np.float32))
    models = [
        Model(network, jax.tree.map(lambda a, v=v: np.full(a.shape, v, a.dtype), shapes)) for v in (0, 1)
    ]
    owner, key, file = camera(10), tmp_path / "key", tmp_path / "model.safetensors"
    save_model(models[0], file)  # Its residual is the photo itself, which post-processing cleans.
    enroll_key(
        [owner.save(256 + 2000 * owner.gain + owner.rng.normal(0, 15, (128, 128))) for _ in "ab"],
        key,
        model=file,
    )
    file.unlink()
    photo = owner.save(256 + 2000 * owner.gain)
    assert sign_photo(photo, key, tmp_path / "signed") > 0.5
    save_model(models[1], key / "model.safetensors")
    with pytest.raises(InputError, match="was made with model"):
        sign_photo(photo, key, tmp_path / "signed")


def test_a_stored_key_still_signs(fixtures, tmp_path):
    key = fixtures / "key-v1"
    assert sign_photo(key / "photo.dng", key, tmp_path / "signed") > 0.4
    assert verify_signature(tmp_path / "signed", key / "public.pem")["kind"] == "raw"


def test_the_weakest_real_sensor_signs_and_its_neighbour_does_not(real_data, tmp_path):
    own = sorted((real_data / "raw" / "rigA_band2").iterdir())
    necf_jax.enroll_key(own[:6], tmp_path / "key")
    assert all(sign_photo(photo, tmp_path / "key", tmp_path / "signed") > 0.08 for photo in own[6:])
    with pytest.raises(VerificationError):
        sign_photo(real_data / "raw" / "rigA_band1" / own[0].name, tmp_path / "key", tmp_path / "other")
