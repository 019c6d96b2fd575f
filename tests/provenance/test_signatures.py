import json
import shutil
import subprocess
import sys

import pytest
from hypothesis import given, strategies

from necf_jax import InputError, VerificationError, verify_signature
from necf_jax.provenance.key.signatures import SigningKey, read_public_key, write_signed


@pytest.fixture(scope="module", params=["ecdsa", "sm2"])
def example(request, tmp_path_factory):
    if request.param == "sm2":
        pytest.importorskip("gmalg")
    folder, key = tmp_path_factory.mktemp("signed"), SigningKey(request.param, bytes(16), b"context")
    (folder / "public.pem").write_bytes(key.public.pem())
    write_signed(folder / "photo", b"image" * 10, {"shape": [5, 10]}, key)
    return key, folder / "photo", folder / "public.pem"


def test_verifying_returns_the_signed_description(example):
    assert verify_signature(*example[1:])["shape"] == [5, 10]


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs the openssl command")
def test_openssl_verifies(example, tmp_path):
    key, photo, public = example
    (tmp_path / "signature").write_bytes(photo.read_bytes()[-70:])

    def openssl(arguments, message):
        return subprocess.run(["openssl", *arguments], input=message, capture_output=True, cwd=tmp_path)

    def accepts(message):
        arguments = ["-verify", public, "-signature", "signature"]
        if key.public.algorithm == "ecdsa":
            return openssl(["dgst", "-sha256", *arguments], message).returncode == 0
        digest = openssl(["dgst", "-sm3", "-binary"], message).stdout
        return (
            openssl(["dgst", "-sm3", "-sigopt", "distid:1234567812345678", *arguments], digest).returncode
            == 0
        )

    assert accepts(photo.read_bytes()[:-70])
    assert not accepts(photo.read_bytes()[1:-70])


@given(strategies.data())
def test_any_changed_added_or_removed_bytes_fail(example, data):
    _, photo, public = example
    content = photo.read_bytes()
    start = data.draw(strategies.integers(0, len(content)))
    changed = content[:start] + data.draw(strategies.binary(max_size=2))
    changed += content[start + data.draw(strategies.sampled_from([0, 1, 2, 1000])) :]
    photo.with_name("changed").write_bytes(changed if changed != content else content + b"\0")
    with pytest.raises(VerificationError):
        verify_signature(photo.with_name("changed"), public)


@pytest.mark.parametrize(("secret", "context"), [(bytes(15) + b"\1", b"context"), (bytes(16), b"other")])
def test_another_secret_or_context_is_another_key(example, tmp_path, secret, context):
    key, photo, _ = example
    (tmp_path / "other.pem").write_bytes(SigningKey(key.public.algorithm, secret, context).public.pem())
    with pytest.raises(VerificationError, match="does not verify"):
        verify_signature(photo, tmp_path / "other.pem")


@given(strategies.data())
def test_a_damaged_public_key_is_refused_or_unchanged(example, data):
    key, _, public = example
    content = bytearray(public.read_bytes())
    content[data.draw(strategies.integers(0, len(content) - 1))] = data.draw(strategies.integers(0, 255))
    public.with_name("damaged.pem").write_bytes(content)
    try:
        assert read_public_key(public.with_name("damaged.pem")) == key.public
    except InputError as error:
        assert "damaged.pem" in str(error)


def test_a_newer_format_is_not_guessed_at(example, tmp_path):
    key, photo, public = example
    record = json.dumps(verify_signature(photo, public) | {"version": 2}).encode()
    message = b"image" + record + len(record).to_bytes(2) + b"necf-sig"
    (tmp_path / "newer").write_bytes(message + key.sign([message]))
    with pytest.raises(InputError, match="Upgrade"):
        verify_signature(tmp_path / "newer", public)


def test_sm2_without_its_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmalg", None)
    with pytest.raises(InputError, match=r"\[sm2\]"):
        SigningKey("sm2", bytes(16), b"")


def test_stored_files_verify_without_jax(fixtures):
    pytest.importorskip("gmalg")
    pytest.importorskip("groth16py")
    commands = [
        ["key", "verify", "signed-photo-v1/ecdsa.dng", "--public-key", "key-v1/public.pem"],
        ["key", "verify", "signed-photo-v1/sm2.png", "--public-key", "signed-photo-v1/sm2.pem"],
        [
            *("proof", "verify", "proved-photo-v1", "--context", "fixture"),
            *("--identity", "proof-identity-v1/identity.json"),
            *("--verification-key", "proof-setup-v1/verification_key.json"),
        ],
    ]
    program = (
        "import sys; sys.modules['jax'] = None; from necf_jax.cli.main import main; "
        "from necf_jax import verify_proof, verify_signature; "
        f"sys.exit(max(map(main, {json.dumps(commands)})))"
    )
    result = subprocess.run([sys.executable, "-c", program], cwd=fixtures, capture_output=True, text=True)
    assert (result.returncode, result.stdout.count("valid")) == (0, 3), result.stderr
