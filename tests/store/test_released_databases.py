"""A database of each schema version, and what the release that wrote it printed. Both must last."""

import json
import shutil
from pathlib import Path

import pytest

from tests.support.processes import free_port

FIXTURES = Path(__file__).with_name("fixtures")
versions = pytest.mark.parametrize("version", sorted(int(one.name) for one in FIXTURES.iterdir()))


def trimmed(actual, like):
    """Without the fields that later releases have added."""
    if isinstance(like, dict):
        return {key: trimmed(actual[key], value) for key, value in like.items()}
    if isinstance(like, list):
        return [trimmed(*pair) for pair in zip(actual, like, strict=True)]
    return actual


@versions
def test_commands_show_all_that_they_did(site, version):
    shutil.copy(FIXTURES / str(version) / "dnsbl.db", site.database)
    outputs = json.loads((FIXTURES / str(version) / "outputs.json").read_text())
    for command, expected in outputs.items():
        assert expected
        assert trimmed(site.json(*command.split()), expected) == expected
    assert "Relay access denied" in site.run("explain", "192.0.2.10").stdout


@versions
def test_it_is_served_and_written(site, version):
    shutil.copy(FIXTURES / str(version) / "dnsbl.db", site.database)
    site.configure(f'[zones."copy.example.test"]\nprimary = "127.0.0.1:{free_port()}"')
    site.serve()
    for address, codes in {
        "192.0.2.10": ["127.0.0.2"],
        "192.0.2.12": [],  # delisted
        "2001:db8::bad": [],  # expired
        "2001:db8:1::1": ["127.0.0.3"],
        "198.18.0.2": ["127.0.0.4"],
        "198.18.0.1": [],  # allowed
        "198.18.7.1": [],  # another AS's route
        "198.51.100.9": [],  # waits for approval
    }.items():
        assert site.lookup(address) == codes, address
    assert site.lookup("198.51.100.1", zone="copy.example.test") == ["127.0.0.5"]
    site.run("report", "192.0.2.12")
    site.wait_for("192.0.2.12", ["127.0.0.2"])


@versions
def test_migrating_it_gives_the_schema_of_a_new_database(make_site, version):
    async def schema(store):
        async with store.read() as reader:
            return await reader.rows("SELECT name, sql FROM sqlite_schema ORDER BY name")

    old, new = make_site(), make_site()
    shutil.copy(FIXTURES / str(version) / "dnsbl.db", old.database)
    assert old.in_store(schema) == new.in_store(schema)
