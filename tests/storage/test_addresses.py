"""What counts as an address, and what refuses one. Nothing here opens a connection."""

import os
import pickle
import re
from pathlib import Path, PurePosixPath

import pytest

from necf_jax import InputError
from necf_jax.cli.main import main
from necf_jax.storage import as_place, gcs, is_remote


@pytest.fixture(autouse=True)
def no_client(monkeypatch, tmp_path):
    monkeypatch.setattr(gcs, "_filesystem", lambda: pytest.fail("a client was made"))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("given", ["gs://b/x/y", "gs://b/x//y/", "gs://b/x/z/../y", Path("gs://b/x/y")])
def test_an_address_has_one_spelling(given):
    place = as_place(given)
    assert is_remote(place) and str(place) == os.fspath(place) == "gs://b/x/y"
    assert {place, pickle.loads(pickle.dumps(place)), as_place("gs://b") / "x" / "y"} == {place}


@pytest.mark.parametrize("given", ["photos", "/tmp/gs:/x", "C:/photos", "a:b", "12:30/x", "gs"])
def test_a_local_path_stays_one(given):
    assert as_place(given) == Path(given)


def test_names_and_order_are_those_of_pathlib():
    names = ["a/b.tar.gz", "a-b/.hidden", "a/b/c", "a.b"]
    for name, place in zip(sorted(map(PurePosixPath, names)), sorted(as_place("gs://b") / n for n in names)):  # noqa: B905
        assert (place.name, place.stem, place.suffix) == (name.name, name.stem, name.suffix)
        assert str(place.with_name("n")) == f"gs://b/{name.with_name('n')}"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("s3://b/x", "s3://b/x: s3:// addresses are not supported"),
        (Path("https://host/x"), "https://host/x: https:// addresses are not supported"),
        ("gs://", "bucket's name"),
        (Path("gs://"), "bucket's name"),
        ("gs://My Bucket/x", "bucket's name"),
    ],
)
def test_other_addresses_are_refused_by_name(given, message):
    with pytest.raises(InputError, match=re.escape(message)):
        as_place(given)


@pytest.mark.parametrize(
    "command",
    [
        "enroll --gallery @ --camera a photo.png",
        "identify --gallery @ photo.png",
        "gallery list --gallery @",
        "gallery remove --gallery @ a",
        "gallery calibrate --gallery @ photo.png",
        "key enroll photos --out @",
        "key sign photo.png --key @ --out signed.png",
        "key sign photo.png --key key --out @",
        "key verify @ --public-key public.pem",
        "key verify signed.png --public-key @",
        "proof setup --out @",
        "proof setup --out setup --zkey @",
        "proof circuit --out @",
        "proof enroll photos --out @",
        "proof prove photo.png --identity @ --setup setup --out proved",
        "proof prove photo.png --identity identity --setup @ --out proved",
        "proof prove photo.png --identity identity --setup setup --out @",
        "proof verify @ --identity identity.json --verification-key key.json",
        "proof verify proved --identity @ --verification-key key.json",
        "proof verify proved --identity identity.json --verification-key @",
    ],
)
def test_what_must_stay_local_refuses_an_address_and_writes_nothing(command, tmp_path, capsys):
    assert main(command.replace("@", "gs://bucket/x").split()) == 2
    assert re.search("gs://bucket/x: is an address, and .* must be on a local disk", capsys.readouterr().err)
    assert not list(tmp_path.iterdir())


def test_without_gcsfs_the_remedy_is_named(monkeypatch):
    monkeypatch.setattr(gcs, "_filesystem", lambda: __import__("no_gcsfs"))
    with pytest.raises(InputError, match=r"gs://b/x: buckets need gcsfs.*pip install gcsfs"):
        as_place("gs://b/x").exists()
