import asyncio
import re

from dnsbl_server import snippets
from dnsbl_server.config import load_config
from tests.support.site import ZONE


def snippet(site, name):
    return asyncio.run(snippets.snippet(load_config(site.config), name, ZONE))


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
