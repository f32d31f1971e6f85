"""Lines that look like something else: access tables, and IPv6 addresses without letters."""

import pytest

from dnsbl_server.formats.actions import ACCESS_TABLE, LEADING, Action
from dnsbl_server.lists.compiler import findings_of
from tests.support.admins import active
from tests.support.lists import DEFAULT, compiled, compiled_by_python, said

BOTH_READERS = pytest.mark.parametrize("read", [compiled, compiled_by_python])


@BOTH_READERS
def test_what_an_access_table_lets_through_is_not_listed(tmp_path, read):
    words = [x for x, action in (LEADING | ACCESS_TABLE).items() if action is not Action.BLOCK]
    actions = [
        *(spell(word) for word in words for spell in (str.lower, str.upper)),
        *("OK our partner", "Ok# note", '"OK"', "permit_mynetworks", "RELAY backup MX"),
    ]
    for action in actions:
        table = read(tmp_path, f"192.0.2.2\t{action}\n192.0.2.0/24 REJECT spam\n")
        assert (said(table, "192.0.2.2"), findings_of(table).bad_lines) == ([], 1), action
        assert said(table, "192.0.2.3") == ["127.0.0.2 REJECT spam"]
        names = read(tmp_path, f"good.example {action}\nbad.example REJECT\n")
        assert (said(names, "good.example"), findings_of(names).bad_lines) == ([], 1), action


@BOTH_READERS
@pytest.mark.parametrize("reason", ["Relay attempt", "Okhotsk botnet", "password guessing"])
def test_a_reason_may_start_like_an_action(tmp_path, read, reason):
    assert said(read(tmp_path, f"192.0.2.1 {reason}\n"), "192.0.2.1") == [f"127.0.0.2 {reason}"]


def test_sendmails_access_file_imports_only_what_it_refuses(site):
    site.write(
        "access",
        "192.0.2.1 REJECT\n192.0.2.2 RELAY\n198.51.100 RELAY\nConnect:192.0.2.3 OK\n"
        "IPv6:2001:470:1::5 RELAY\n203.0.113.0/24 permit\n",
    )
    assert "access:2: 'RELAY' lets a client" in site.run("import", "access", status=1).stderr
    assert active(site) == {}
    site.run("import", "access", "--skip-bad")
    assert list(active(site)) == ["192.0.2.1"]


@pytest.mark.parametrize(
    "line",
    [
        *("2001:470:1::5", "!2001:470:1::6", "[2001:470:1::5]", '"2001:470:1::5"'),
        *("2600:1901:0:0:0:0:0:1", "2001:470::/32 why", "2001:470::1 - 2001:470::9"),
    ],
)
def test_an_ipv6_address_of_digits_leaves_a_list_plain(tmp_path, line):
    table = compiled(tmp_path, f"203.0.113.5 - 203.0.113.20\n198.51.100\n{line}\n")
    assert (findings_of(table).formats, findings_of(table).bad_lines) == (["plain"], 1)
    assert (said(table, "203.0.113.9"), said(table, "198.51.100.1")) == (DEFAULT, [])


@pytest.mark.parametrize("line", ["192.0.2.1:3:why", "192.0.2.1 :3:why", "192.0.2/24:3:why"])
def test_a_value_still_marks_an_rbldnsd_file(tmp_path, line):
    assert said(compiled(tmp_path, f"{line}\n"), "192.0.2.1") == ["127.0.0.3 why"]


@pytest.mark.parametrize("format", ["auto", "ip6trie"])
def test_an_rbldnsd_file_takes_the_dotted_mapped_form(tmp_path, format):
    text = ":3:why\n::ffff:192.0.2.1\n::FFFF:198.51.100.0/120 :4:net\n::ffff:192.0.2.256\n"
    table = compiled(tmp_path, text, format=format)
    assert said(table, "192.0.2.1") == ["127.0.0.3 why"]
    assert said(table, "198.51.100.9") == ["127.0.0.4 net"]
    assert findings_of(table).bad_lines == 1
