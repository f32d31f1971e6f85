"""No output replaces a file that the installation depends on."""

import pytest

from dnsbl_server.config import load_config
from dnsbl_server.errors import UsageError
from dnsbl_server.export.outputs import check_outputs

SETTINGS = """
[lists.drop]
files = ["drop.txt"]
routes = "own.dat"
[ingest]
logs = ["mail.log"]
[routing]
table = "ipasn.dat"
[keys.secondary]
secret_file = "key"
[federation]
url = "ldap://127.0.0.1"
base = "o=dnsbl"
bind_dn = "cn=a"
password_file = "password"
"""


@pytest.mark.parametrize(
    ("name", "use"),
    [
        *((f"dnsbl.db{end}", "the live database") for end in ("", "-wal", "-shm", "-journal")),
        ("dnsbl.db.cache/lists/x", "cache"),
        ("dnsbl.toml", "the configuration"),
        ("drop.txt", "lists.drop.files"),
        ("own.dat", "lists.drop.routes"),
        ("mail.log", "ingest.logs"),
        ("ipasn.dat", "routing.table"),
        ("key", "keys.secondary.secret_file"),
        ("password", "federation.password_file"),
    ],
)
def test_a_file_in_use_is_refused_by_any_name(site, name, use):
    site.configure(SETTINGS)
    (site.directory / "link").symlink_to(name)
    for spelling in (name, "link", f"../{site.directory.name}/{name}"):
        with pytest.raises(UsageError, match=use):
            check_outputs(load_config(site.config), site.directory / spelling)


@pytest.mark.parametrize(
    "command",
    [["export", "-o"], ["export", "--format", "rspamd", "--asn-output"], ["backup"]],
)
def test_each_command_refuses(site, command):
    site.configure('[ingest]\nlogs = ["mail.log"]')
    log = site.write("mail.log", "")
    site.run("report", "192.0.2.1")
    for name in ("dnsbl.db", "mail.log"):
        site.run(*command, name, status=2)
    assert (len(site.json("list")), log.read_text()) == (1, "")


@pytest.mark.parametrize("command", ["monitor", "check"])
def test_a_map_cannot_be_a_file_in_use(site, command):
    site.configure('[maps]\nasn = "dnsbl.toml"')
    assert "that is the configuration" in site.run(command, status=1).stderr


def test_maps_and_streams_can_be_exported_to_but_not_one_file_twice(site):
    site.configure('[maps]\nip = "ip.map"')
    site.run("report", "192.0.2.1")
    site.run("export", "--format", "rspamd", "-o", "ip.map")
    site.run("export", "--format", "rspamd", "-o", "ip.map", "--asn-output", "./ip.map", status=2)
    assert (site.directory / "ip.map").read_text() == "192.0.2.1\n"
    assert site.run("export", "-o", "/dev/stdout").stdout == "192.0.2.1\n"
