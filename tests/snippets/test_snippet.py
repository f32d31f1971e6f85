import asyncio
import re
from pathlib import Path

import pytest

from dnsbl_server import snippets
from dnsbl_server.config import load_config
from dnsbl_server.errors import UsageError
from tests.support.mail import sections
from tests.support.site import ZONE

KEY = "0123456789abcdef"


def snippet(site, name, key=None):
    return asyncio.run(snippets.snippet(load_config(site.config), name, ZONE, key))


def test_what_is_missing_is_named(site):
    assert "there are bind, exim" in site.run("snippet", "../qmail", status=2).stderr
    assert "add [maps]" in site.run("snippet", "rspamd-maps", status=1).stderr


def test_codes_come_from_files_and_from_the_store(site):
    site.write("codes", "".join(f"192.0.2.{n} :127.0.1.{n}:x\n" for n in range(1, 5)))
    site.configure('[lists.f]\nfiles = ["codes"]\nformat = "ip4set"', zone='lists = ["local", "f"]')
    site.run("import", site.write("old", "198.51.100.1 :127.0.0.10:x\n"), "--format", "ip4set")
    lines = re.findall("^FEATURE.*", snippet(site, "sendmail-enhdnsbl"), re.MULTILINE)
    assert [re.findall(r"`127\.0\.([\d.]+)\.'", line) for line in lines] == [
        ["0.2", "0.3", "0.4", "0.10", "1.1", "1.2"],
        ["1.3", "1.4"],
    ]


def test_resolvers_are_sent_to_an_address_that_can_be_asked(site):
    site.configure(server='listen = ["[::]:53"]')
    assert "stub-addr: ::1@53" in snippet(site, "unbound")
    site.configure(server='listen = ["192.0.2.1:53"]')
    assert "do-not-query-localhost" not in snippet(site, "unbound")


def test_a_url_cannot_end_the_quotes_around_it(site):
    site.configure(zone="""lookup_url = "https://x.test/a'b,$c?d=\\"" """)
    assert "https://x.test/a%27b%2C%24c?d=%22&q=" in snippet(site, "sendmail")


def test_rule_names_are_short_and_differ_between_long_zones():
    first, second = (snippets.rule_name(f"blocklist.mail.example.{end}") for end in ("org", "net"))
    assert first != second
    assert len(f"{first}_255_255_255") <= 40


@pytest.mark.parametrize(
    "name",
    ["sendmail", "sendmail-enhdnsbl", "postfix", "postscreen", "exim", "spamassassin", "rspamd"],
)
def test_a_key_is_asked_with_and_is_required(site, name):
    site.configure(f'[access_keys.mx]\nkey = "{KEY}"', zone="require_key = true")
    assert f"{KEY}.{ZONE}" in snippet(site, name, "mx")
    with pytest.raises(UsageError, match="requires an access key"):
        snippet(site, name)
    assert KEY not in snippet(site, "unbound")


def test_each_zone_has_its_own_file_for_unbound_and_the_manual_names_the_first(site):
    site.configure('[zones."more.example.test"]')
    (first,) = sections(snippet(site, "unbound"))
    assert f"tee {first}\n" in (Path(__file__).parents[2] / "docs/getting-started.md").read_text()
    assert first not in site.run("snippet", "unbound", "--zone", "more.example.test").stdout


def test_restrictions_that_the_postfix_snippet_would_replace_are_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(snippets, "POSTFIX_SETTINGS", tmp_path / "main.cf")
    assert not snippets.postfix_has_restrictions()
    (tmp_path / "main.cf").write_text("#smtpd_recipient_restrictions = permit\n")
    assert not snippets.postfix_has_restrictions()
    (tmp_path / "main.cf").write_text("a = b\nsmtpd_recipient_restrictions=\n  permit\n")
    assert snippets.postfix_has_restrictions()
