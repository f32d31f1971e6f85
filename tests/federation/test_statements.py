"""What a site's signed statements prove, without a directory."""

import base64
import codecs
import hashlib
import subprocess
import sys
import time
import tomllib
from functools import partial

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from hypothesis import given
from hypothesis import strategies as st

from dnsbl_server.config.federation import FederationSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.federation import entries, keys, mirror, pinned, statement
from dnsbl_server.federation.publisher import Signer
from dnsbl_server.formats.ldif import LdapEntry
from dnsbl_server.store.health import SiteCopy
from dnsbl_server.targets import parse_target

ENTRY = {"dnsblcode": ["127.0.0.2"], "dnsblsince": ["20260101000000Z"], "dnsblreason": ["caf\xe9"]}
A, B = map(parse_target, ["203.0.113.1", "203.0.113.2"])


@pytest.fixture(scope="module")
def key_files(tmp_path_factory):
    files = [tmp_path_factory.mktemp("keys") / "site.key" for _ in range(2)]
    for file in files:
        keys.create(file)
    return files


def signer_of(file, *targets, site="north"):
    place = {"url": "ldap://x", "base": "o=x", "bind_dn": "o=x", "password_file": file}
    signer = Signer(FederationSettings(site=site, signing_keys=(file,), **place), site)
    for target in targets:
        signer.note(target, statement.digest_of(target, ENTRY))
    return signer


def proof_for(file, **known):
    source = mirror.Subtree("site:north", None, None, partial(entries.from_site, "site:north"))
    copy = SiteCopy("site:north", 0, **known)
    return pinned.Proof(source, "north", [keys.SigningKey(file).public], copy)


def released_by(proof, text, listed):
    """Gives the proof these entries and that statement. Returns what it then lets through."""
    found = {f"cn={target}": held for target, held in listed.items()}
    found |= {"cn=statement": {"description": [text]}} if text else {}
    proof.take(
        [(f"{rdn},o=x", held and LdapEntry(f"{rdn},o=x", held)) for rdn, held in found.items()]
    )
    return proof.release(proof.compare())


def test_the_format_is_as_the_manual_says(key_files):
    signer = signer_of(key_files[0], A)
    body, signature = signer.sign(None).split(" signatures=")
    raw = base64.b64decode(signer.keys[0].public.removeprefix("ed25519:"))
    Ed25519PublicKey.from_public_bytes(raw).verify(base64.b64decode(signature), body.encode())
    head, *fields = body.split(" ")
    values = dict(field.split("=", 1) for field in fields)
    assert (head, values["site"], values["entries"]) == ("dnsbl-statement-1", "north", "1")

    def sha(data):
        return hashlib.sha256(data).digest()

    entry = (
        b'["203.0.113.1",[["dnsblcode","127.0.0.2"],["dnsblreason","caf\\u00e9"],'
        b'["dnsblsince","20260101000000Z"]]]'
    )
    buckets = [sha(b"")] * 128
    buckets[sha(b"203.0.113.1")[0] % 128] = sha(sha(entry))
    assert base64.b64decode(values["buckets"]) == b"".join(buckets)


@pytest.mark.parametrize(
    "change",
    [
        {"dnsblreason": ["spite"]},
        {"dnsblreason": ["spite", "caf\xe9"]},
        {"dnsblexpires": ["20260101000001Z"]},
        {"dnsblnetwork": ["198.18.0.0/15"]},
        {"dnsblwithdrawn": ["20260101000001Z"]},
        None,
    ],
)
def test_an_altered_entry_holds_up_only_its_own_bucket(key_files, change):
    proof, text = proof_for(key_files[0]), signer_of(key_files[0], A, B).sign(None)
    assert released_by(proof, text, {A: change and ENTRY | change, B: ENTRY}) == [B]
    assert proof.confirmed is None
    assert released_by(proof, None, {A: ENTRY}) == [A]
    assert proof.confirmed == proof.statement.time


def test_a_copy_is_as_old_as_the_bucket_that_has_not_matched(key_files, monkeypatch):
    proof, signer, now = proof_for(key_files[0]), signer_of(key_files[0], A), int(time.time())
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: now - 1000)
        old = signer.sign(None)
    released_by(proof, old, {A: ENTRY})
    assert released_by(proof, signer.sign(None), {B: ENTRY}) == []
    assert proof.confirmed == now - 1000


def test_a_clock_that_was_ahead_does_no_lasting_harm(key_files, monkeypatch):
    proof = proof_for(key_files[0])
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: 4e9)
        early = signer_of(key_files[0]).sign(None)
    released_by(proof, early, {})
    assert proof.confirmed <= time.time()
    assert released_by(proof, signer_of(key_files[0], A).sign(None), {A: ENTRY}) == []
    assert released_by(proof, signer_of(key_files[0], A).sign(early), {}) == [A]


def test_the_serial_of_a_key_that_is_no_longer_pinned_is_forgotten(key_files):
    stolen, new = (keys.SigningKey(file).public for file in key_files)
    for signed_by, expected in ((stolen, [A]), (new, [])):
        proof = proof_for(key_files[1], key=signed_by, serial=2**59)
        assert released_by(proof, signer_of(key_files[1], A).sign(None), {A: ENTRY}) == expected


def test_a_statement_counts_only_for_its_own_site_and_key(key_files):
    public = [keys.SigningKey(key_files[0]).public]
    with pytest.raises(ValueError, match="not signed with a key"):
        statement.verify(signer_of(key_files[1]).sign(None), "north", public)
    with pytest.raises(ValueError, match="that of the site 'south'"):
        statement.verify(signer_of(key_files[0], site="south").sign(None), "north", public)


@given(st.data())
def test_no_edit_of_a_statement_passes_for_another(key_files, data):
    signer = signer_of(key_files[0], A)
    text, public = signer.sign(None), [signer.keys[0].public]
    at = data.draw(st.integers(0, 90) | st.integers(len(text) - 110, len(text)))
    edited = text[:at] + data.draw(st.text(max_size=3)) + text[at + data.draw(st.integers(0, 3)) :]
    try:
        found = statement.verify(edited, "north", public)
    except ValueError as error:
        assert "not signed with a key" in str(error)
    else:
        assert found == statement.verify(text, "north", public)


def test_key_site_makes_a_secret_file_once_and_prints_its_settings(site):
    printed = site.run("key", "site", "North.Example", "north.key").stdout
    assert site.run("key", "site", "north.example", "north.key").stdout == printed
    file = site.directory / "north.key"
    public = keys.SigningKey(file).public
    assert tomllib.loads(printed) == {"signing_keys": [str(file)], "north.example": public}
    assert file.stat().st_mode & 0o027 == 0
    for saved in (codecs.BOM_UTF8 + file.read_bytes(), file.read_text().encode("utf-16")):
        assert keys.SigningKey(site.write("copy", saved)).public == public
    before = site.config.read_text()
    assert "not an Ed25519" in site.run("key", "site", "north", "dnsbl.toml", status=1).stderr
    assert site.config.read_text() == before
    with pytest.raises(DnsblError, match="cannot write it"):
        keys.create(file)


def test_only_keys_need_the_cryptography_package():
    program = (
        "import sys; sys.modules['cryptography'] = None; import dnsbl_server.federation.service;"
        " print('imported'); dnsbl_server.federation.keys.require_library()"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout == "imported\n" and "[ldap]" in result.stderr
