"""Folders that hold fingerprints are closed to other users, even if they were made beforehand."""

import errno
import os
from pathlib import Path

import pytest
from training_data import shard_file, write_photos

from necf_jax import Gallery, InputError, extract, prepare
from necf_jax.storage import Format
from necf_jax.storage.files import new_folder


@pytest.fixture
def out(tmp_path):
    """An empty folder that all may read, under a umask that would leave new files so too."""
    before = os.umask(0o022)
    (tmp_path / "out").mkdir()
    yield tmp_path / "out"
    os.umask(before)


def is_closed(path):
    return not path.stat().st_mode & 0o077


@pytest.mark.parametrize(
    "job",
    [
        prepare,
        lambda photos, out: extract(photos, out, "wavelet"),
        lambda photos, out: Gallery(out, "wavelet").enroll(photos),
    ],
    ids=["data set", "fingerprints", "gallery"],
)
def test_a_folder_made_beforehand_is_closed(tmp_path, out, job):
    job(write_photos(tmp_path / "photos", 2, 2, size=64), out)
    assert is_closed(out)


def test_so_is_one_that_appears_whole_as_those_of_keys_and_identities_do(out):
    with new_folder(out, private=True) as folder:
        (folder / "key.json").touch()
    assert is_closed(out) and (out / "key.json").exists()


def test_a_data_set_that_was_left_open_is_closed_by_the_next_run(tmp_path, out):
    prepare(photos := write_photos(tmp_path / "photos", 1, 2), out)
    out.chmod(0o755)
    prepare(photos, out)
    assert is_closed(out)


def test_shards_and_decoded_photos_are_closed_where_the_folder_cannot_be(tmp_path, out, monkeypatch, caplog):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(Path, "chmod", refuse)
    photos = write_photos(tmp_path / "photos", 1, 2)
    (photos / "camera_0" / "broken.dng").touch()  # So that the decoded photos are kept.
    with pytest.raises(InputError, match="is empty"):
        prepare(photos, out)
    assert "cannot be closed to other users" in caplog.text
    cached = [out / ".decoded", *(out / ".decoded").rglob("*")]
    assert len(cached) == 4 and all(map(is_closed, [shard_file(out, 0), *cached]))


def test_a_refused_folder_and_that_of_a_public_format_keep_their_mode(out):
    Format("public", "public.json").claim(out)
    (out / "thesis.tex").touch()
    with pytest.raises(InputError, match="thesis"):
        Format("secret", "secret.json", private=True).claim(out)
    assert out.stat().st_mode & 0o777 == 0o755
