"""Rows of image and label.

Hugging Face's `datasets` and torchvision are not among the requirements. The classes here stand in for their
data sets, with the attributes that necf uses.
"""

import io
import weakref
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from photo_files import read_photo, sensor_values
from PIL import Image, ImageOps
from training_data import shard_file, write_photo

from necf_jax import Gallery, InputError, evaluate, prepare
from necf_jax.dataset.format import DatasetMetadata
from necf_jax.photos.listing import list_photos

CAMERAS = ["camera_0", "camera_1"]


class HuggingFace:
    """Like the real one, it turns an image by its EXIF orientation unless decoding is off."""

    def __init__(self, rows, image=None):
        image = image or SimpleNamespace(decode=True)
        self.rows, self.features = rows, {"image": image, "label": SimpleNamespace(names=CAMERAS)}

    def with_format(self, _):
        return self

    def cast_column(self, _, feature):
        return HuggingFace(self.rows, feature)

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, number):
        row = self.rows[number]
        if self.features["image"].decode:
            return row | {"image": ImageOps.exif_transpose(Image.open(io.BytesIO(row["image"]["bytes"])))}
        return row


class Indexed:
    """As in torchvision, it has a length and indexing, and no `__iter__`."""

    classes = CAMERAS

    def __init__(self, item, length=6):
        self.item, self.length = item, length

    def __len__(self):
        return self.length

    def __getitem__(self, number):
        return self.item(number)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Each 16-bit PNG with its camera's number. A camera has a flat field, and a photo marked upside down."""
    root, found = tmp_path_factory.mktemp("rows"), []
    for shot, name in enumerate(("flat_0", "scene_1", "scene_2")):
        for camera in range(2):
            array, exif = write_photo(root, camera, name, shot, size=64), Image.Exif()
            exif[0x0112] = 3 if shot == 1 else 1
            Image.fromarray(np.load(array)).save(array.with_suffix(".png"), exif=exif)
            array.unlink()
            found.append((array.with_suffix(".png"), camera))
    return found


@pytest.fixture(scope="module")
def expected(files, tmp_path_factory):
    prepare(files[0][0].parent.parent, out := tmp_path_factory.mktemp("expected"))
    return DatasetMetadata.read(out).digest


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image)


def stored(files):
    return HuggingFace([{"image": {"bytes": p.read_bytes(), "path": p.name}, "label": n} for p, n in files])


def image_folder(files):
    folder = Indexed(lambda number: (Image.open(files[number][0]).convert("RGB"), files[number][1]))
    folder.samples, folder.loader = [(str(path), camera) for path, camera in files], Image.open
    return folder


FORMS = {
    "stored bytes": stored,
    "stored paths": lambda files: HuggingFace(
        [{"image": {"bytes": None, "path": str(path)}, "label": np.int64(n)} for path, n in files]
    ),
    "image folder": image_folder,
    "indexed pairs": lambda files: Indexed(lambda n: (Image.open(files[n][0]), files[n][1])),
    "list of pairs": lambda files: [(path, path.parent.name) for path, _ in files],
    "generator of dicts": lambda files: (
        {"image": Image.fromarray(pixels(p)), "camera": CAMERAS[n], "label": 9, "flat": "flat" in p.name}
        for p, n in files
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_rows_give_the_data_set_of_their_folder_and_then_leave_it_alone(files, expected, tmp_path, form):
    prepare(FORMS[form](files), tmp_path)
    assert DatasetMetadata.read(tmp_path).digest == expected
    before = shard_file(tmp_path, 0).stat().st_mtime_ns
    prepare(FORMS[form](files), tmp_path)
    assert shard_file(tmp_path, 0).stat().st_mtime_ns == before


def test_a_bad_row_is_named_and_dropping_it_leaves_the_other_cameras_done(files, expected, tmp_path):
    rows = stored(files)
    rows.rows.insert(0, {"image": {"bytes": b"", "path": "lost.png"}, "label": 0})
    with pytest.raises(InputError, match=r"<bytes lost\.png at 0 of camera_0, \w+>: the file is empty"):
        prepare(rows, tmp_path)
    before = shard_file(tmp_path, 1).stat().st_mtime_ns
    prepare(stored(files), tmp_path)
    assert shard_file(tmp_path, 1).stat().st_mtime_ns == before
    assert DatasetMetadata.read(tmp_path).digest == expected


def test_rows_may_lie_in_a_zip_archive(files, expected, tmp_path):
    rows = []
    with zipfile.ZipFile(tmp_path / "train.zip", "w") as archive:
        for path, camera in files:
            archive.write(path, name := f"{camera}/{path.name}")
            rows.append(
                {"image": {"bytes": None, "path": f"zip://{name}::{archive.filename}"}, "label": camera}
            )
    prepare(HuggingFace(rows), tmp_path / "data")
    assert DatasetMetadata.read(tmp_path / "data").digest == expected
    (tmp_path / "train.zip").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"row 0: zip://0/flat_0\.png::.* cannot be read"):
        prepare(HuggingFace(rows), tmp_path / "data")


def test_other_jobs_take_rows(files, tmp_path, quick_charts):
    for name, photos in (("rows", stored(files)), ("folder", files[0][0].parent.parent)):
        assert evaluate(photos, tmp_path / name, models="wavelet")["auc"] == 1
    scores = [np.sort(np.load(tmp_path / name / "ncc.npy"), axis=None) for name in ("rows", "folder")]
    np.testing.assert_allclose(*scores, atol=1e-6)
    gallery = Gallery(tmp_path / "gallery", "wavelet")
    gallery.enroll(stored(files[:4]))
    assert gallery.identify(Image.fromarray(pixels(files[5][0]))).camera == "camera_1"


def test_an_indexed_data_set_is_not_held_in_memory():
    made = []

    def item(number):
        image = sensor_values(16, seed=number)
        made.append(weakref.ref(image))
        return image, number % 2

    crops = [read_photo(entry.path, crop=16) for entry in list_photos(Indexed(item))]
    assert len(made) == 2 * 6 and all(image() is None for image in made)
    np.testing.assert_array_equal(crops[5].pixels, sensor_values(16, seed=5)[16:32, 24:40])


def test_images_that_hugging_face_decodes_regardless_are_warned_of_once(caplog):
    list_photos(HuggingFace([{"image": Image.new("L", (8, 8)), "label": 0}] * 2))
    assert caplog.text.count("EXIF orientation") == 1


def test_a_random_transform_is_refused(tmp_path):
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="random transforms"):
        prepare(Indexed(lambda number: (rng.random((32, 32)), number % 2)), tmp_path)


def test_a_transform_of_stored_files_is_left_out_with_a_warning(files, caplog):
    folder = image_folder(files)
    folder.transform = ImageOps.mirror
    assert [entry.path for entry in list_photos(folder)] == [path for path, _ in files]
    assert "transform is not applied" in caplog.text


def test_columns_are_those_of_a_manifest():
    rows = [
        {"image": "a.png", "label": np.uint8(7), "burst": 0, "flat": "yes", "camera_model": "X"},
        {"image": "b.png", "label": "7", "burst": 0.0, "flat": np.False_},
        {"image": "flat.png", "label": "e\u0301", "burst": float("nan")},
    ]
    assert [(e.camera, e.burst, e.flat, e.camera_model) for e in list_photos(rows)] == [
        ("7", "7/0", True, "X"),
        ("7", "7/0", False, None),
        ("é", None, True, None),
    ]


def test_two_photos_or_folders_in_a_tuple_are_no_row(files):
    (first, _), (second, _) = files[:2]
    for pair, count in (((str(first), str(second)), 2), ((str(first.parent), str(second.parent)), 6)):
        assert [entry.camera for entry in list_photos([pair], need_cameras=False)] == [None] * count


class DatasetDict(dict):
    cast_column = None


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (DatasetDict(train=[], test=[]), r"Name a split, as in dataset\['train'\]"),
        ({"image": ["a.png"], "label": [0]}, "one row or a slice"),
        ([{"img": "a.png", "label": 0}], r"row 0: has no column 'image', only \['img', 'label'\]"),
        ([("a.png", 0), {"image": "b.png"}], "row 1: has no column 'label'"),
        (HuggingFace([{"image": {"bytes": b"", "path": None}, "label": -1}]), "label is -1, which names no"),
        ([("a.png", 0.5)], "text or a whole number"),
        ([{"image": "a.png", "label": [0, 1]}], "text or a whole number"),
        ([{"image": None, "label": 0}], "row 0: an object of type NoneType is not a photo"),
        ([{"image": "a.png", "label": 0, "flat": "maybe"}], "flat is 'maybe'"),
        (HuggingFace([]), "No photos were given"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_wrong_with_rows_is_named(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        prepare(rows, tmp_path)
