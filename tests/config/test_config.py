import re
from pathlib import Path

import pytest

from dnsbl_server import __version__
from dnsbl_server.cli import MODULES, build_app
from dnsbl_server.config import load_config
from dnsbl_server.errors import DnsblError

ZONE = '[zones."bl.example.test"]\n'
DOCS = Path(__file__).parents[2] / "docs"


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "dnsbl.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "dnsbl.toml")


def test_one_zone_is_enough_and_paths_are_relative_to_the_file(tmp_path):
    config = load(tmp_path, '[zones."BL.Example.Test."]\r\n# é\r\n', "utf-16")
    assert config.zones["bl.example.test"].lists == ("local",)
    assert config.database == tmp_path / "dnsbl.db"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "zones: there must be"),
        (ZONE + "list = []", 'zones."bl.example.test".list: unknown key; did you mean lists?'),
        (ZONE + 'lists = ["drop"]', "no list is named 'drop'"),
        (ZONE + 'ttl = "soon"', ".ttl: 'soon' is not a duration"),
        (ZONE + 'nameservers = ["ns.bl.example.test"]', "needs addresses"),
        (ZONE + 'addresses = {"ns.example.org" = "192.0.2.1"}', "is not a name in"),
        (ZONE + '[zones."BL.example.test"]', "is given twice"),
        (ZONE + "[server]\nworkers = 0", "server.workers: expected a whole number from 1"),
        (ZONE + "[server]\nworkers = true", "server.workers"),
        (ZONE + '[server]\nlisten = ["127.0.0.1"]', "server.listen: '127.0.0.1' is not an address"),
        (ZONE + '[lists.local]\nfiles = ["a"]', "lists.local: that name is taken"),
        (ZONE + '[lists.a]\nfiles = ["a"]\ncode = "10.0.0.2"', "lists.a.code"),
        ("database = 5\n" + ZONE, "database: expected a string"),
        ('path = "x"\n' + ZONE, "path: unknown key"),
        ("[zones.bl.example.test]", 'quotes: [zones."bl.example.test"]'),
        (ZONE + "ttl =", "line 2"),
        ("a = " + "[" * 100_000, "longer than"),
    ],
    ids=lambda value: value[-30:],
)
def test_an_error_names_its_cause(tmp_path, text, message):
    with pytest.raises(DnsblError, match=re.escape(message)) as caught:
        load(tmp_path, text)
    assert "dnsbl.toml" in str(caught.value)


def test_where_the_configuration_is_looked_for(make_site, monkeypatch):
    here, named, given = make_site(), make_site(), make_site()
    here.run("report", "192.0.2.1")
    monkeypatch.setenv("DNSBL_CONFIG", str(named.config))
    here.run("report", "192.0.2.2")
    here.run("report", "192.0.2.3", "-c", given.config)
    here.run("-c", given.config, "report", "192.0.2.4")
    assert [
        sorted(ban["target"][-1] for ban in here.json("list", "-c", site.config))
        for site in (here, named, given)
    ] == [["1"], ["2"], ["3", "4"]]


def test_init_writes_a_configuration_that_works_and_never_replaces_one(site):
    site.run("init", "new", "--zone", "BL.example.org")
    assert list(load_config(site.directory / "new/dnsbl.toml").zones) == ["bl.example.org"]
    assert "exists" in site.run("init", "new", "--zone", "other.org", status=1).stderr
    assert "not a domain name" in site.run("init", "bad", "--zone", 'a"b', status=2).stderr
    assert site.run("--version").stdout == f"dnsbl-server {__version__}\n"


def test_every_command_is_documented():
    reference = (DOCS / "commands.md").read_text()
    commands = [command for names in MODULES.values() for command in names]
    assert [name for name in commands if not re.search(rf"`{name}\b", reference)] == []


def test_each_command_is_in_the_module_that_is_loaded_for_it():
    from typer.main import get_group

    for commands in MODULES.values():
        assert set(get_group(build_app(commands[0])).commands) == set(commands)


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{ {} = 1 }}", "[[ {} ]]"])
@pytest.mark.parametrize("part", ["a", '"a\\"b"', " 'a' "])
def test_a_deeply_dotted_key_is_refused_with_its_line(tmp_path, form, part):
    (path := tmp_path / "dnsbl.toml").write_text("\n" + form.format(".".join([part] * 9000)))
    with pytest.raises(DnsblError, match=r"toml:2: a key has more than 200 parts"):
        load_config(path)
