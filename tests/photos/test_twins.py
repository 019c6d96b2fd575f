import io

import numpy as np
import pytest
from photo_files import jpeg_bytes, read_photo, save_dng
from PIL import Image, ImageFilter
from scipy import ndimage

import necf_jax
from necf_jax.photos.traits import Traits
from necf_jax.photos.twins import PhotoFile, choose_among_twins, exposures

SIDE = 128


def frame(shot, scene=None, sensor=0):
    """12 bits, with a pattern as strong as a third of the noise. Scene 0 is a flat field."""
    scene = shot if scene is None else scene
    light = ndimage.gaussian_filter(np.random.default_rng(scene).normal(size=(SIDE, SIDE)), 4)
    light = 0.4 * (1 + 0.2 * bool(scene) * light / light.std())
    pattern, noise = (
        np.random.default_rng(seed).normal(size=light.shape) for seed in ([1, sensor], [2, sensor, shot])
    )
    return np.rint(4095 * (light * (1 + 0.02 * pattern) + 0.02 * noise).clip(0, 1)).astype(np.uint16)


def developed(values, gain=1.0, taken=None, edit=lambda image: image, **options):
    exif, image = (
        Image.Exif(),
        Image.fromarray((255 * gain * (values / 4095) ** 0.45).clip(0, 255).astype(np.uint8)),
    )
    if taken:
        exif[0x8769] = {0x9003: f"2024:01:01 10:{taken[:5]}", 0x9291: taken[6:]}
    return jpeg_bytes(np.asarray(edit(image.convert("RGB"))), exif=exif, **options)


def groups(files, **options):
    return exposures(
        [PhotoFile(name, read_photo(content).traits, "camera") for name, content in files.items()], **options
    )


OTHERS = {f"other{n}.jpg": developed(frame(n)) for n in (7, 8)}


@pytest.mark.parametrize(
    "copy",
    [
        {"quality": 80},
        {"gain": 1.2},
        {"edit": lambda image: image.rotate(90).transpose(Image.Transpose.FLIP_LEFT_RIGHT)},
        {"edit": lambda image: image.filter(ImageFilter.UnsharpMask())},
        {"edit": lambda image: image.resize((96, 96))},
    ],
)
def test_content_tells_a_copy_under_any_name(copy):
    files = {"a.jpg": developed(frame(1)), "b/c.jpg": developed(frame(1), **copy)}
    assert groups(files | OTHERS) == [0, 0, 2, 3]


def test_content_tells_raw_and_jpeg_under_any_name():
    assert groups({"a.npy": frame(1), "b.jpg": developed(frame(1)[4:-4, 4:-4]), "c.npy": frame(2)})[2] == 2
    assert groups({"a.npy": frame(1), "b.jpg": developed(frame(1)), "c.npy": frame(2)}) == [0, 0, 2]


@pytest.mark.parametrize("scene", [0, 5])
def test_separate_shots_of_one_scene_stay_separate(scene):
    shots = [frame(n, scene) for n in range(4)]
    assert groups({f"{n}.npy": one for n, one in enumerate(shots)}) == [0, 1, 2, 3]
    assert groups({f"{n}.jpg": developed(one) for n, one in enumerate(shots)}) == [0, 1, 2, 3]
    both = {f"{n}.npy": one for n, one in enumerate(shots)} | {
        f"{n}.jpg": developed(one) for n, one in enumerate(shots)
    }
    assert groups(both) == [0, 1, 2, 3] * 2


@pytest.mark.parametrize(
    "names",
    [
        ("PXL_1.RAW-02.ORIGINAL.dng", "PXL_1.RAW-01.MP.COVER.jpg"),
        ("IMG_1.HEIC", "IMG_E1.JPG"),
        ("a.nef", "a-Enhanced-NR-Edit-2.tif"),
        ("a.jpg", "A - Copy (2).jpg"),
        ("raw/a.cr3", "jpeg/a.jpg"),
    ],
)
def test_a_name_suffices_for_a_cropped_copy_and_without_pixels(names):
    files = developed(frame(1)), developed(frame(1)[:70, 30:])
    assert groups(dict(zip(names, files, strict=True))) == [0, 0]
    assert exposures([PhotoFile(name, None, "camera") for name in names]) == [0, 0]


def test_content_and_time_overrule_a_name():
    files = {"a.jpg": developed(frame(1, 0)), "a-edited.jpg": developed(frame(2, 0))}
    assert groups(files | OTHERS) == [0, 1, 2, 3]
    assert groups({"a.npy": frame(1), "a.jpg": developed(frame(2))}) == [0, 1]
    early, late = developed(frame(1, 0), taken="00:00"), developed(frame(2, 0)[:70], taken="05:00")
    assert groups({"a.jpg": early, "a.png": late}) == [0, 1]


def test_a_name_and_the_pixels_together_overrule_a_wrong_time():
    scene, flat = developed(frame(1), taken="00:30"), developed(frame(1, 0), taken="00:30")
    smaller = developed(frame(1), taken="00:25", edit=lambda image: image.resize((96, 96)))
    assert groups({"a.jpg": scene, "a.png": smaller} | OTHERS) == [0, 0, 2, 3]
    assert groups({"a.jpg": scene, "b.png": smaller} | OTHERS) == [0, 1, 2, 3]
    resaved = developed(frame(1, 0), taken="07:00", quality=85)
    assert groups({"a.jpg": flat, "a-edited.jpg": resaved} | OTHERS) == [0, 0, 2, 3]


def test_a_raw_flat_field_and_its_jpeg_are_one_shot_whatever_their_times():
    raw = Traits.of(frame(1, 0), is_raw=True, taken=5.0)
    jpeg = read_photo(developed(frame(1, 0)[:90, :90], taken="00:30")).traits
    assert exposures([PhotoFile("a.dng", raw), PhotoFile("a.jpg", jpeg)]) == [0, 0]
    assert exposures([PhotoFile("a.dng", raw), PhotoFile("b.jpg", jpeg)]) == [0, 1]


def test_a_picture_in_another_time_zone_is_a_twin_under_any_name():
    smaller = developed(frame(1), taken="30:31", edit=lambda image: image.resize((96, 96)))
    assert groups({"a.jpg": developed(frame(1), taken="00:30"), "b.png": smaller} | OTHERS) == [0, 0, 2, 3]


def test_capture_time_pairs_two_sizes_of_a_flat_field_but_not_a_burst():
    files = {f"{n}.jpg": developed(frame(n, 0), taken=f"00:00.{n}") for n in (1, 2, 3)}
    assert groups(files | {"x.jpg": developed(frame(2, 0)[:90, :90], taken="00:00.2")}) == [0, 1, 2, 1]


def test_a_key_takes_nothing_but_copies_for_one_photo():
    files = {f"{quality}.jpg": developed(frame(1, 0), quality=quality) for quality in (90, 86, 82)}
    assert groups(files, strict=True) == [0, 0, 0]


def test_each_exposure_keeps_its_best_file_of_the_usual_form():
    shots = {
        name: PhotoFile(name, None) for name in ("1-edited.jpg", "1.jpg", "1.dng", "2.jpg", "3.jpg", "3.heic")
    }
    forms = {name: name.endswith("dng") for name in shots if name != "3.heic"}
    assert choose_among_twins(shots, forms) == (False, {"1-edited.jpg": "1.jpg", "1.dng": "1.jpg"})
    assert choose_among_twins(shots, forms, True)[1] == {"1-edited.jpg": "1.dng", "1.jpg": "1.dng"}


@pytest.mark.parametrize("shape", [(40, 57), (301, 200)])
def test_traits_turn_with_the_photo_and_survive_as_text(shape):
    pixels = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    upright, turned = (Traits.of(x, is_raw=False, taken=1.5) for x in (pixels, np.rot90(pixels)))
    again = Traits.parse(turned.text())
    assert (again.shape, again.taken) == (shape[::-1], 1.5)
    np.testing.assert_allclose(again.noise, np.rot90(upright.noise), atol=1)
    np.testing.assert_allclose(again.thumbnail, np.rot90(upright.thumbnail), atol=1)


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    """Three shots of each of two sensors, as RAW and as JPEG under unrelated names."""
    root = tmp_path_factory.mktemp("twins")
    for sensor, shot in np.ndindex(2, 3):
        (folder := root / f"s{sensor}").mkdir(exist_ok=True)
        save_dng(folder / f"{shot}.dng", values := frame(shot + 1, sensor=sensor))
        (folder / f"export{shot}.jpg").write_bytes(developed(values))
    return root


@pytest.mark.slow
def test_every_job_counts_a_shot_once(photos, tmp_path, quick_charts):
    prints = necf_jax.extract(photos, tmp_path / "prints", "wavelet")
    for source, options in ((prints, {}), (photos, {"models": "wavelet", "postprocess": True})):
        metrics = necf_jax.evaluate(source, tmp_path / "report", **options)
        assert metrics["genuine_pairs"] == 2 * (15 - 3) and "Twins" in metrics["notes"][0]
    gallery = necf_jax.Gallery(tmp_path / "gallery", "wavelet")
    for result in gallery.enroll(photos):
        assert [path.suffix for path in result.added + result.repeated] == [".dng"] * 3 + [".jpg"] * 3
    necf_jax.prepare(photos, tmp_path / "data", crop=32)
    assert (tmp_path / "data" / "skipped.csv").read_text().count("repeats") == 6


def test_a_gallery_knows_a_later_copy_of_a_photo(tmp_path):
    gallery, copy = necf_jax.Gallery(tmp_path, "wavelet"), developed(frame(1), gain=1.1, quality=90)
    gallery.enroll([developed(frame(n)) for n in (1, 2, 3)], "own")
    (result,) = gallery.enroll([copy, developed(frame(4))], "own")
    assert (len(result.repeated), result.total) == (1, 4)
    assert "is a copy of a photo enrolled" in gallery.identify(copy).warnings[0]
    assert "shares a photo" in necf_jax.compare(developed(frame(1)), copy, "wavelet").warnings[-1]


def test_real_shots_are_separate_and_their_copies_are_not(real_data):
    for folder in [*(real_data / "jpeg").iterdir(), *(real_data / "raw").iterdir()]:
        files = {path.name: path for path in sorted(folder.iterdir())}
        first = read_photo(next(iter(files.values())))
        if first.kind == "processed":
            files["copy.jpg"] = io.BytesIO(jpeg_bytes(first.pixels, quality=88))
        assert groups(files) == [0 if name == "copy.jpg" else n for n, name in enumerate(files)]
