import csv
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from necf_jax import InputError
from necf_jax.photos.listing import list_photos
from necf_jax.storage import tables

CLEAN = 'path,camera\nset/a.dng,007\n"set/b, c.dng",NA\nset/é.dng,7e1\n'
EXPECTED = [("set/a.dng", "007"), ("set/b, c.dng", "NA"), ("set/é.dng", "7e1")]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("photos")
    (root / "set").mkdir()
    for name in ("a.dng", "b, c.dng", "é.dng", "фото.dng", "表.dng"):
        (root / "set" / name).touch()
    return root


def entries(root, content):
    (root / "list.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return list_photos(root / "list.csv")


def read(root, content):
    return [(entry.path.relative_to(root).as_posix(), entry.camera) for entry in entries(root, content)]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        *(CLEAN.encode(name) for name in ("cp1252", "mac_roman", "cp850")),
        CLEAN.replace("\n", "\r\n").replace("/", "\\"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("set/", "C:\\Users\\me\\set\\"),
        CLEAN.replace("set/", "/mnt/old disk/set/"),
        CLEAN.replace("set/a.dng", "SET/A.DNG"),
        unicodedata.normalize("NFD", CLEAN),
        CLEAN.replace("path,camera", " File Name , CAMERA ID "),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("\n", ",,\n"),
        "My photos, 2024\n\n" + CLEAN,
        "sep=,\n" + CLEAN + "# checked\n",
        CLEAN + "path,camera\n",
        CLEAN.replace("007", '"=""007"""'),
        "path;camera\nset/a.dng;007\nset/b, c.dng;NA\nset/é.dng;7e1",
        "notes\tcamera\tpath\n\t007\tset/a.dng\nx\tNA\tset/b, c.dng\n\t7e1\tset/é.dng\n",
    ],
)
def test_every_spelling_gives_the_clean_result(root, content):
    assert read(root, content) == EXPECTED


@pytest.mark.parametrize(("name", "code_page"), [("фото", "cp1251"), ("表", "cp932"), ("表", "gbk")])
def test_the_files_on_disk_settle_the_code_page(root, name, code_page):
    content = f"path,camera\nset\\{name}.dng,{name}\n".encode(code_page)
    assert read(root, content) == [(f"set/{name}.dng", name)]


def test_a_guessed_code_page_is_announced(root, caplog):
    assert read(root, "path,camera\nset/a.dng,Zoë\n".encode("cp1252")) == [("set/a.dng", "Zoë")]
    assert "line 2 has 'Zoë'" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"PK\x03\x04", "workbook"),
        ("set/a.dng,1\n", "no header"),
        ("path,camera\n", "no photos"),
        ("path\nset/a.dng\n", "no camera column"),
        ("path,camera,Camera\nset/a.dng,1,2\n", "two columns"),
        ("path,camera\n\nset/a.dng,\n", "line 3: the camera is empty"),
        ("path,camera\n,1\n", "line 2: the path is empty"),
        ("path,camera\nset/b, c.dng,1\n", "line 2: has more cells"),
        ('path,camera\nset/a.dng,"1\nset/é.dng,2\n', "line 2: .* quotes"),
        ("path,camera,flat\nset/a.dng,1,maybe\n", "line 2: flat is 'maybe'"),
        ("path,camera\nset/a.dng,1\n./set/a.dng,2\n", "lines 2 and 3"),
        ("path,camera\nabsent.dng,1\n", r"not found \(line 2 names absent"),
        ("path,camera\nset/ü.dng,1\n".encode("cp1252"), "line 2: not UTF-8"),
    ],
)
def test_a_fault_is_named(root, content, message):
    with pytest.raises(InputError, match=rf"list\.csv.*{message}"):
        read(root, content)


def test_too_many_rows(root, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 10)
    with pytest.raises(InputError, match="limit of 10 rows"):
        read(root, CLEAN * 30)


def test_doubtful_rows_are_kept_and_announced(root, caplog):
    content = "path,camera\nset/a.dng,007\nset/a.dng,007\nset/absent.dng,7\n"
    assert read(root, content) == [("set/a.dng", "007"), ("set/absent.dng", "7")]
    assert "'007' and '7'" in caplog.text
    assert "repeat" in caplog.text


def test_optional_columns(root):
    first, second, other = entries(
        root, "path,camera,burst,flat,model\nset/a.dng,1,5,TRUE,m\nset/é.dng,1,5,0,m\nset/表.dng,2,5,,\n"
    )
    assert first.burst == second.burst != other.burst
    assert [(e.flat, e.camera_model) for e in (first, second, other)] == [
        (True, "m"),
        (False, "m"),
        (False, None),
    ]


@pytest.mark.parametrize(("name", "count"), [("test_single.csv", 1665), ("test_single_android.csv", 1276)])
def test_the_authors_manifests_work_where_their_repository_has_them(real_data, tmp_path, name, count):
    text = (real_data / "photonecf" / name).read_text()
    rows = list(csv.DictReader(text.splitlines()))
    for folder in ("images", "infos"):
        (tmp_path / "data" / folder).mkdir(parents=True)
    for row in rows:
        (tmp_path / row["img_path"]).touch()
    (tmp_path / "data/infos" / name).write_text(text)
    found = list_photos(tmp_path / "data/infos" / name)
    assert [(e.path, e.camera) for e in found] == [(tmp_path / r["img_path"], r["device_id"]) for r in rows]
    assert len({entry.burst for entry in found}) == count


@given(
    start=st.sampled_from([b"", b"path,camera\n", b"path;camera\nset/a.dng;"]), rest=st.binary(max_size=60)
)
def test_any_bytes_give_entries_or_a_named_refusal(root, start, rest):
    try:
        assert all(entry.camera for entry in entries(root, start + rest))
    except InputError as error:
        assert "list.csv" in str(error)
