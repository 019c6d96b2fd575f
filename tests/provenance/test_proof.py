import hashlib
import json
import shutil
import sys
import tempfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies

from necf_jax import (
    Extractor,
    InputError,
    ProofSetup,
    VerificationError,
    enroll_identity,
    enroll_key,
    prove_photo,
    prove_photos,
    verify_proof,
)
from necf_jax.provenance.proof import setup as keys
from necf_jax.provenance.proof.backend import proof_verifies
from necf_jax.provenance.proof.identity import read_identity, read_secret
from necf_jax.provenance.proof.setup import read_verification_key
from necf_jax.provenance.proof.statement import Region, Statement, Thresholds, Witness, commit

pytestmark = pytest.mark.slow

pytest.importorskip("groth16py")

read_photo = Extractor("wavelet").read


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    return ProofSetup.create(tmp_path_factory.mktemp("setup"), size=16)


@pytest.fixture(scope="module")
def stored(fixtures):
    """A proved photo, its identity and its verification key."""
    key = fixtures / "proof-setup-v1" / "verification_key.json"
    return fixtures / "proved-photo-v1", fixtures / "proof-identity-v1" / "identity.json", key


def test_the_four_stages_leave_only_their_outputs(necf, camera, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    owner = camera(1)
    *enrolled, photo = owner.photos(4, electrons=40_000)
    status, said = necf("proof", "setup", "--size", 8, "--out", "setup")
    assert status == 0 and "can forge" in said
    options = ("--model", "wavelet", "--size", 8, "--false-accept-rate", 1e-3)
    assert necf("proof", "enroll", *enrolled, *options, "--out", "id")[0] == 0
    assert necf("proof", "prove", photo, "--identity", "id", "--setup", "setup", "--out", "proved")[0] == 0
    verify = ("proof", "verify", "proved", "--identity", "id/identity.json")
    verify += ("--verification-key", "setup/verification_key.json")
    assert necf(*verify)[0] == 0
    assert necf(*verify, "--context", "a nonce")[0] == 1
    assert sorted(str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_file()) == [
        *("id/identity.json", "id/secret.json"),
        *("proved/photo.dng", "proved/proof.json", "proved/proved.json", "proved/public.json"),
        *("setup/circuit.circom", "setup/proving.key", "setup/setup.json", "setup/verification_key.json"),
    ]
    assert (tmp_path / "id/secret.json").stat().st_mode & 0o077 == 0
    assert np.array_equal(
        read_photo("proved/photo.dng").pixels, read_photo(photo).pixels[np.arange(128) % 4 < 2]
    )


def test_a_stored_identity_still_proves_but_only_under_its_own_setup(setup, stored, fixtures, tmp_path):
    _, identity, other_key = stored
    assert prove_photo(fixtures / "key-v1" / "photo.dng", identity.parent, setup, tmp_path, context="é") > 0.3
    key = setup.folder / "verification_key.json"
    assert verify_proof(tmp_path, identity, key, context="é") == tmp_path / "photo.dng"
    with pytest.raises(VerificationError, match="another set-up"):
        verify_proof(tmp_path, identity, other_key, context="é")
    assert ProofSetup(other_key.parent).size == 16


def test_a_stored_identity_proves_no_photo_that_it_was_enrolled_from(setup, fixtures, tmp_path):
    identity = fixtures / "proof-identity-v2"
    with pytest.raises(InputError, match="identity-v2 was enrolled from"):
        prove_photo(fixtures / "key-v2" / "enrolled.dng", identity, setup, tmp_path / "proved")
    assert prove_photo(fixtures / "key-v1" / "photo.dng", identity, setup, tmp_path / "proved") > 0.25


def test_no_copy_of_a_photo_that_a_key_or_the_identity_was_enrolled_from_is_proved(setup, camera, tmp_path):
    owner = camera(23)
    photos = owner.photos(6)
    enroll_key(photos[:3], tmp_path / "key", model="wavelet")
    enroll_identity(photos[3:], tmp_path / "id", size=16, model="wavelet")
    copies = [owner.save(0.9 * read_photo(photos[n]).pixels) for n in (0, 3)]
    with pytest.raises(InputError, match=r"(?s)key was enrolled from.*id was enrolled from.*: 0"):
        prove_photos(copies, tmp_path / "id", setup, tmp_path / "proved")
    assert not (tmp_path / "proved").exists()


def test_other_photos_do_not_prove_and_leave_nothing(setup, stored, camera, tmp_path):
    other = camera(2)
    for photo in (other.photo(), other.save(np.zeros((128, 128)))):
        with pytest.raises(VerificationError, match="another camera"):
            prove_photo(photo, stored[1].parent, setup, tmp_path / "proved")
    assert not list(tmp_path.iterdir())


def test_a_proof_that_does_not_verify_is_not_written(setup, stored, fixtures, tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "_proof", lambda *_: json.loads((stored[0] / "proof.json").read_text()))
    with pytest.raises(VerificationError, match="nothing was written"):
        prove_photo(fixtures / "key-v1" / "photo.dng", stored[1].parent, setup, tmp_path / "proved")
    assert not list(tmp_path.iterdir())


BITS = np.random.default_rng(0).random((16, 16)) < 0.5
SMOOTH = 300 + np.add.outer(np.arange(16) ** 2, 10 * np.arange(16))
NOISY = SMOOTH + 2 * BITS + np.random.default_rng(1).integers(-2, 3, (16, 16))
HONEST = Witness(NOISY, SMOOTH, BITS, 7)
NCC = int(10_000 * np.corrcoef((NOISY - SMOOTH).ravel(), BITS.ravel())[0, 1])
LOOSE = Thresholds(0, 0, 0, 0)


def with_corner(o, d):
    original, denoised = NOISY.copy(), SMOOTH.copy()
    original[0, 0], denoised[0, 0] = o, d
    return replace(HONEST, original=original, denoised=denoised)


def circuit_accepts(setup, witness, thresholds, commitment=None, size=16):
    commitment = commit(BITS, 7) if commitment is None else commitment
    statement = Statement(commitment, bytes(32), "", Region(0, 0, size), thresholds)
    proof = keys._proof(setup._proving_key, statement, witness)
    return proof_verifies(setup._verifying_key, proof, statement.signals())


@pytest.mark.parametrize(
    ("witness", "thresholds", "holds"),
    [
        pytest.param(HONEST, Thresholds(NCC, 4800, 9900, 1), True, id="just above the NCC"),
        pytest.param(HONEST, Thresholds(NCC + 1, 0, 0, 1), False, id="just below it"),
        pytest.param(replace(HONEST, original=SMOOTH, denoised=NOISY), LOOSE, False, id="negative NCC"),
        pytest.param(replace(HONEST, original=SMOOTH), LOOSE, False, id="no residual"),
        pytest.param(HONEST, Thresholds(0, 10_001, 10_001, 1), False, id="inconsistent"),
        pytest.param(with_corner(1023, 992), LOOSE, True, id="at the limits"),
        pytest.param(with_corner(1024, 1023), LOOSE, False, id="O out of range"),
        pytest.param(with_corner(1023, 1024), LOOSE, False, id="D out of range"),
        pytest.param(with_corner(332, 300), LOOSE, False, id="residual too large"),
        pytest.param(with_corner(300, 333), LOOSE, False, id="residual too small"),
        pytest.param(replace(HONEST, salt=8), LOOSE, False, id="another salt"),
    ],
)
def test_the_circuit_enforces_each_clause(setup, witness, thresholds, holds):
    assert circuit_accepts(setup, witness, thresholds) == holds


def test_the_circuit_needs_boolean_bits_even_where_the_hash_is_the_same(setup):
    bits = BITS.astype(int)
    place = int(np.flatnonzero(BITS[0, 1:])[0])
    bits[0, place : place + 2] += [2, -1]
    assert not circuit_accepts(setup, replace(HONEST, fingerprint=bits), LOOSE)


def test_the_circuit_needs_its_own_size(setup):
    assert not circuit_accepts(setup, HONEST, LOOSE, size=128)


def test_the_proof_binds_every_public_input(stored):
    key, proof = read_verification_key(stored[2]), json.loads((stored[0] / "proof.json").read_text())
    signals = list(map(int, json.loads((stored[0] / "public.json").read_text())))
    assert proof_verifies(key, proof, signals)
    for place, value in enumerate(signals):
        assert not proof_verifies(key, proof, [*signals[:place], value + 1, *signals[place + 1 :]])


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("another photo", lambda record: None),
        ("another identity", lambda record: record.update(commitment="1")),
        ("other thresholds", lambda record: record["thresholds"].update(ncc=1)),
        ("another region", lambda record: record["region"].update(top=0)),
    ],
)
def test_a_changed_statement_fails_even_with_matching_public_inputs(stored, copy, reseal, cause, change):
    proved, identity = copy(stored[0]), copy(stored[1].parent) / "identity.json"
    reseal(identity, change)
    if cause == "another photo":
        (proved / "photo.dng").write_bytes((proved / "photo.dng").read_bytes()[:-1] + b"\x0f")
    with pytest.raises(VerificationError, match=cause):
        verify_proof(proved, identity, stored[2], context="fixture")
    digest = hashlib.sha256((proved / "photo.dng").read_bytes()).digest()
    signals = read_identity(identity).statement(digest, "fixture").signals()
    (proved / "public.json").write_text(json.dumps(list(map(str, signals))))
    with pytest.raises(VerificationError, match="malformed, false"):
        verify_proof(proved, identity, stored[2], context="fixture")


@settings(max_examples=120)
@given(strategies.data(), strategies.sampled_from(["proof.json", "public.json", "proved.json", "key"]))
def test_malformed_files_fail_cleanly(stored, tmp_path_factory, scramble, data, name):
    folder = shutil.copytree(stored[0], tmp_path_factory.mktemp("proved") / "proved")
    shutil.copy(stored[2], folder / "key")
    before, document = (json.loads((folder / name).read_text()) for _ in range(2))
    scramble(data, document)
    (folder / name).write_text(json.dumps(document)[: data.draw(strategies.sampled_from([None, None, -3]))])
    try:
        verify_proof(folder, stored[1], folder / "key", context="fixture")
    except (VerificationError, InputError) as error:
        assert str(folder) in str(error)
    else:
        assert name == "key" or document == before  # A snarkjs key has fields that no verifier reads.


@pytest.mark.parametrize(
    "point", [["1", "3", "1"], ["1", "2", "1"], ["0", "0", "1"], [str(2**256), "2", "1"]]
)
def test_a_wrong_point_fails_cleanly(necf, stored, copy, point):
    proved = copy(stored[0])
    (proved / "proof.json").write_text(
        json.dumps(json.loads((proved / "proof.json").read_text()) | {"pi_a": point})
    )
    arguments = ("--identity", stored[1], "--verification-key", stored[2], "--context", "fixture")
    assert necf("proof", "verify", proved, *arguments)[0] == 1


@settings(max_examples=60)
@given(strategies.data(), strategies.sampled_from(["identity.json", "secret.json"]))
def test_an_altered_identity_is_refused_or_still_opens(
    stored, tmp_path_factory, reseal, scramble, data, name
):
    folder = shutil.copytree(stored[1].parent, tmp_path_factory.mktemp("identity") / "identity")
    reseal(folder / name, lambda record: scramble(data, record))
    try:
        secret = read_secret(folder, read_identity(folder / "identity.json"))
    except InputError as error:
        assert str(folder) in str(error)
    else:
        assert commit(secret.fingerprint, secret.salt) == read_identity(stored[1]).commitment


def test_a_damaged_proving_key_is_detected(stored, copy, fixtures, tmp_path):
    folder = copy(stored[2].parent)
    (folder / "proving.key").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"proving\.key: damaged"):
        prove_photo(fixtures / "key-v1" / "photo.dng", stored[1].parent, folder, tmp_path / "proved")


@pytest.mark.parametrize(("content", "cause"), [(b"", "not a .zkey"), (b"zkey" + bytes(40), "damaged")])
def test_a_false_ceremony_key_is_refused(necf, tmp_path, content, cause):
    (tmp_path / "a.zkey").write_bytes(content)
    status, said = necf(
        "proof", "setup", "--size", 8, "--zkey", tmp_path / "a.zkey", "--out", tmp_path / "new"
    )
    assert status == 2 and cause in said
    assert [path.name for path in tmp_path.iterdir()] == ["a.zkey"]


def test_bad_requests_are_refused_and_nothing_is_overwritten(necf, setup, stored, camera, tmp_path):
    photos, new = camera(3).photos(2), tmp_path / "new"
    enroll_identity(photos, tmp_path / "larger", size=32, model="wavelet")
    cases = {
        "cannot have size 24": ("setup", "--size", 24, "--out", new),
        "false-accept rate": ("enroll", *photos, "--false-accept-rate", "nan", "--out", new),
        "smaller --size": ("enroll", *photos, "--size", 128, "--out", new),
        "too poor": (
            "enroll",
            *photos,
            "--size",
            8,
            "--false-accept-rate",
            1e-9,
            "--model",
            "wavelet",
            "--out",
            new,
        ),
        "--size 32": (
            "prove",
            photos[0],
            "--identity",
            tmp_path / "larger",
            "--setup",
            setup.folder,
            "--out",
            new,
        ),
        "larger: already exists": ("enroll", *photos, "--out", tmp_path / "larger"),
        f"{setup.folder}: already exists": ("setup", "--size", 8, "--out", setup.folder),
        "1.dng: already exists": ("circuit", "--out", photos[0]),
    }
    for cause, arguments in cases.items():
        status, said = necf("proof", *arguments)
        assert status == 2 and cause in said
    assert not new.exists()


def test_the_circuit_for_a_ceremony_is_the_setups(necf, setup, tmp_path):
    assert necf("proof", "circuit", "--size", 16, "--out", tmp_path / "a.circom")[0] == 0
    assert (tmp_path / "a.circom").read_text() == (setup.folder / "circuit.circom").read_text()


def test_without_the_extra_the_message_says_what_to_install(necf, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "groth16py", None)
    status, said = necf("proof", "setup", "--out", tmp_path / "setup")
    assert status == 2 and "[zk]" in said and "GPL-3.0" in said


def test_many_photos_load_the_key_once_and_a_second_call_keeps_their_proofs(camera, setup, tmp_path, caplog):
    caplog.set_level("INFO")
    owner, stranger, out = camera(21), camera(22).photo(), tmp_path / "proved"
    enroll_identity(owner.photos(3), tmp_path / "id", size=16, model="wavelet")
    photos = owner.photos(2)
    with pytest.raises(VerificationError, match=f"(?s){stranger}: correlates.*: 2"):
        prove_photos([photos[0], stranger, photos[1]], tmp_path / "id", setup.folder, out)
    assert caplog.text.count("Loading the proving key") == 1
    keys = tmp_path / "id" / "identity.json", setup.folder / "verification_key.json"
    for photo in photos:
        half = read_photo(verify_proof(out / photo.stem, *keys)).pixels
        assert np.array_equal(half, read_photo(photo).pixels[np.arange(128) % 4 < 2])
    assert caplog.text.count("Proving a region") == 2
    assert list(prove_photos([*photos, stranger], tmp_path / "id", setup, out, skip_bad=True)) == [
        out / "4",
        out / "5",
    ]
    assert caplog.text.count("Proving a region") == 2
    with pytest.raises(InputError, match="never overwritten"):
        prove_photos(photos, tmp_path / "id", setup, out, context="another")


def test_version_2_of_a_proved_folder_has_a_checksum(stored, fixtures, copy):
    folder = copy(stored[0])
    shutil.copy(fixtures / "proved-photo-v2" / "proved.json", folder)
    assert verify_proof(folder, *stored[1:], context="fixture") == folder / "photo.dng"
    (folder / "proved.json").write_text((folder / "proved.json").read_text().replace("dng", "png"))
    with pytest.raises(InputError, match="checksum"):
        verify_proof(folder, *stored[1:], context="fixture")
