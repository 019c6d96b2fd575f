"""A place in a bucket behaves as a local path does, in few requests."""

import io
import os
import socket
import urllib.request
from unittest import mock
from urllib.parse import quote

import numpy as np
import pytest
from etils import epath
from google.auth.exceptions import RefreshError

from necf_jax import InputError
from necf_jax.storage import Format, as_place, atomic_write, gcs, read_range, remove_tree
from necf_jax.storage.arrays import npy_layout, read_npy
from necf_jax.storage.tables import read_table, write_table

CONTENT = np.random.default_rng(0).bytes(300_000) + b"\r"


def stored(place):
    """The object as the emulator serves it to a client that is not ours."""
    url = f"{os.environ['STORAGE_EMULATOR_HOST']}/download/storage/v1/b/bucket/o/{quote(place.key, safe='')}"
    with urllib.request.urlopen(url) as response:
        return response.read()


def test_a_folder_answers_as_one_on_disk_does(bucket, tmp_path):
    def answers(root):
        for name in ("a/x.npy", "a/b/y.npy", "a-b/z.txt", "ü #1?{}[x]+%20.png", "empty"):
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(root / name) as file:
                file.write(b"" if name == "empty" else name.encode())
        (root / "a-b/z.txt").replace(root / "a/z.txt")
        remove_tree(root / "a-b")
        remove_tree(root / "nowhere")
        (root / "nowhere").unlink(missing_ok=True)
        for call in (lambda path: path.stat(), lambda path: path.unlink(), lambda path: path.open("rb")):
            with pytest.raises(FileNotFoundError, match="nowhere"):
                call(root / "nowhere")
        with pytest.raises(OSError, match="not empty"):
            (root / "a").rmdir()
        found = [*root.iterdir(), *root.glob("a/*"), *root.glob("*/*/?.npy"), root / "a/x", root / "a-b"]
        return [
            (str(path.relative_to(root)), path.stem, path.suffix, path.exists(), path.is_dir(),
             path.is_file() and (path.stat().st_size, path.read_bytes(), path.open("rb").read()))
            for path in sorted(found)
        ]  # fmt: skip

    assert answers(bucket) == answers(tmp_path)


@pytest.mark.parametrize("piece", [256 << 10, 1 << 20], ids=["in pieces", "at once"])
def test_an_object_appears_whole_or_not_at_all(bucket, tmp_path, monkeypatch, piece):
    monkeypatch.setattr(gcs, "PIECE_BYTES", piece)
    content = CONTENT[:-1]
    with atomic_write(bucket / "x") as file:
        file.write(content)
        assert not (bucket / "x").exists()
    with pytest.raises(KeyboardInterrupt), atomic_write(bucket / "x") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    (tmp_path / "y").write_bytes(content)
    (bucket / "y").upload(tmp_path / "y")
    assert {path.name: stored(path) for path in bucket.iterdir()} == {"x": content, "y": content}


@pytest.mark.parametrize(
    "content", [b"", b"\r", b"a\r", b"\r\n", b"\na\r\nb\n", b"a\n--==0==--\nb", b"--==0==", bytes(range(256))]
)
def test_bytes_that_look_like_an_uploads_framing_arrive_unchanged(bucket, content):
    (bucket / "x").write_bytes(content)
    assert stored(bucket / "x") == content


def test_a_folder_is_not_confused_with_names_that_begin_like_it(bucket):
    for name in ("run-2/a", "run.json"):
        (bucket / name).write_bytes(b"1")
    for place in (bucket / "run", bucket / "run.json"):
        assert not place.is_dir() and not place.files() and not list(place.iterdir())
        remove_tree(place)
    assert bucket.files() == [bucket / "run-2/a", bucket / "run.json"]


def test_the_root_of_a_bucket_is_a_folder_that_cannot_be_unlinked(bucket):
    (bucket / "x").write_bytes(b"1")
    root = bucket.parent
    with pytest.raises(IsADirectoryError):
        root.unlink()
    assert root.is_dir() and root.exists() and not root.is_file() and bucket in root.iterdir()


def test_a_listing_shows_what_another_client_has_just_written(bucket):
    (bucket / "a").write_bytes(b"1")
    assert len(list(bucket.iterdir())) == len(bucket.files()) == 1 and not (bucket / "b").exists()
    epath.Path(bucket / "b").write_bytes(b"2")
    assert len(list(bucket.iterdir())) == len(bucket.files()) == 2 and (bucket / "b").exists()


def test_a_range_is_one_request_for_those_bytes(bucket, requests, tmp_path):
    for root in (tmp_path, bucket):
        (root / "x").write_bytes(CONTENT)
        requests.clear()
        out = np.zeros(1000, np.uint8)
        assert read_range(root / "x", 5, out) == 1000 and out.tobytes() == CONTENT[5:1005]
        assert read_range(root / "x", len(CONTENT) - 3, out) == 3 and out[:3].tobytes() == CONTENT[-3:]
        assert read_range(root / "x", len(CONTENT) + 3, out) == 0
    assert len(requests) == 3 and requests[0].endswith("bytes=5-1004")


def test_an_open_file_seeks_and_reads(bucket):
    (bucket / "x").write_bytes(CONTENT)
    with (bucket / "x").open("rb") as file:
        assert file.read(10) == CONTENT[:10] and file.read() == CONTENT[10:]
        assert file.seek(-100_000, os.SEEK_END) == len(CONTENT) - 100_000
        assert file.read(70_000) == CONTENT[-100_000:-30_000]


def test_an_array_takes_one_request_and_its_layout_fetches_only_the_start(bucket, requests):
    array, file = np.asfortranarray(np.arange(60_000, dtype=np.float32).reshape(200, 300)), io.BytesIO()
    np.save(file, array)
    (bucket / "a.npy").write_bytes(file.getvalue())
    (bucket / "short.npy").write_bytes(file.getvalue()[:-1])
    requests.clear()
    np.testing.assert_array_equal(read_npy(bucket / "a.npy"), array)
    assert len(requests) == 1
    assert npy_layout(bucket / "a.npy") == ((200, 300), True, np.float32, file.tell() - array.nbytes)
    (download,) = (request for request in requests[1:] if "alt=media" in request)
    assert download.endswith("bytes=0-65535") and len(requests) <= 4
    with pytest.raises(InputError, match=r"short\.npy: truncated"):
        npy_layout(bucket / "short.npy")
    with pytest.raises(InputError, match=r"none\.npy: cannot be read: No such file"):
        read_npy(bucket / "none.npy")


def test_an_object_that_comes_whole_as_a_compressed_one_does_is_read_in_parts(bucket, monkeypatch):
    from gcp_storage_emulator.server import Request

    (bucket / "x").write_bytes(CONTENT)
    monkeypatch.setattr(Request, "get_header", lambda _, name, default=None: default)  # It sees no range.
    out = np.zeros(1000, np.uint8)
    assert read_range(bucket / "x", 5, out) == 1000 and out.tobytes() == CONTENT[5:1005]
    with (bucket / "x").open("rb") as file:
        assert file.seek(-10, os.SEEK_END) == len(CONTENT) - 10 and file.read() == CONTENT[-10:]


def test_an_account_that_may_not_list_reads_an_object(bucket, refusing):
    (bucket / "x").write_bytes(b"abc")
    refusing("/o?", 403)
    assert (bucket / "x").exists() and (bucket / "x").stat().st_size == 3
    assert (bucket / "x").read_bytes() == b"abc"
    with pytest.raises(InputError, match="access denied"):
        list(bucket.iterdir())


def test_records_and_tables(bucket):
    thing = Format("thing", "thing.json", private=True)
    assert not thing.claim(bucket / "new")
    thing.write(bucket / "new", {"a": 1})
    assert thing.claim(bucket / "new") and thing.read(bucket / "new") == {"a": 1}
    write_table(bucket / "t.csv", ["name"], [["=é"]])
    assert read_table(bucket / "t.csv") == [{"name": "=é"}]
    with pytest.raises(InputError, match="holds files that are not a necf thing"):
        thing.claim(bucket)
    with pytest.raises(InputError, match="is a file"):
        thing.claim(bucket / "t.csv")


def test_epath_sees_what_another_host_has_just_written(bucket):
    (bucket / "a").write_bytes(b"1")
    assert len(list(epath.Path(bucket).iterdir())) == 1
    (bucket / "b").write_bytes(b"2")
    assert len(list(epath.Path(bucket).iterdir())) == 2


def test_a_missing_bucket_is_named():
    with pytest.raises(InputError, match="gs://other/x: there is no bucket named other"):
        as_place("gs://other/x").exists()


def test_a_bucket_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(gcs, "FIRST_ANSWER_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(
            InputError, match=r"gs://silent/x: Cloud Storage does not answer.*Check the network"
        ):
            as_place("gs://silent/x").exists()


@pytest.mark.parametrize("status", [401, 403])
def test_a_denial_is_named_with_its_remedy(bucket, refusing, caplog, status):
    refusing("secret", status)
    with pytest.raises(InputError, match=f"{bucket}/secret: access denied.*gcloud auth"):
        (bucket / "secret").read_bytes()
    assert not any(record.exc_info for record in caplog.records)


def test_an_account_without_rights_or_with_an_expired_login_is_told_so(bucket, refusing, monkeypatch):
    account = mock.Mock(valid=True, expiry=None)
    monkeypatch.setattr(gcs._filesystem().credentials, "credentials", account)
    refusing("secret", 403)
    with pytest.raises(InputError, match=r"secret: access denied.*Storage Object User"):
        (bucket / "secret").read_bytes()
    account.valid, account.refresh.side_effect = False, RefreshError("expired")
    with pytest.raises(InputError, match=r"gs://unasked/x: access denied.*gcloud auth"):
        as_place("gs://unasked/x").exists()


def test_a_range_past_the_end_is_empty_where_the_service_refuses_it(bucket, refusing):
    (bucket / "x").write_bytes(b"")
    refusing("alt=media", 416)
    assert read_range(bucket / "x", 0, np.zeros(10, np.uint8)) == 0
    assert (bucket / "x").open("rb").read() == b""
