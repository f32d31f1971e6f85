"""What rspamd's fork adds to rbldnsd's files, read in this process and answered by the engine."""

import dns.message
import dns.rcode
import pytest

from dnsbl_server.dropin.options import parse_options
from dnsbl_server.dropin.settings import configure
from dnsbl_server.formats.entries import Entry
from dnsbl_server.formats.rbldnsd import writer
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.lists.compiler import findings_of
from dnsbl_server.nameserver.responder import respond
from dnsbl_server.targets import parse_address
from tests.support.lists import NOW, compiled, compiled_by_python, said
from tests.support.site import answers, query_name
from tests.support.zone_tables import CLIENTS, engine_for

KEYS = ":pass\nPaid :pass\n"


@pytest.fixture
def serve(tmp_path):
    def make(**datasets):
        """A dataset without content is one that could not be loaded."""
        config, mode = configure(parse_options([f"z:{kind}:f" for kind in datasets]))
        files = {
            f"{kind}:f": compiled(tmp_path, text, format=kind)
            for kind, text in datasets.items()
            if text
        }
        zones = build_zone_table(Plan(config, files, mode), Mirror(), NOW)
        engine = engine_for(zones)

        def ask(name, now=NOW):
            query = dns.message.make_query(f"{name}.z", "TXT").to_wire()
            packet = engine.answer(query, CLIENTS[0].packed, now, False)
            assert packet == (respond(zones, query, CLIENTS[0], now, tcp=False).packet or b"")
            reply = packet and dns.message.from_wire(packet)
            return reply and ("".join(answers(reply)) or dns.rcode.to_text(reply.rcode()))

        return ask

    return make


def test_dnhash_is_dnset_in_which_the_last_duplicate_counts(serve):
    ask = serve(dnhash=":2:has $\na.test one\na.test two\n.b.test\n!x.b.test\n*.c.test sub\n")
    names = ["a.test", "b.test", "y.b.test", "x.b.test", "c.test", "x.c.test"]
    expected = ["two", "has b.test", "has b.test", "NOERROR", "NOERROR", "sub"]  # names below
    assert list(map(ask, names)) == expected


def test_ip4trie_takes_ipv6(serve):
    ask = serve(ip4trie="192.0.2.0/24 four\n2001:db8::/32 six\n!2001:db8::7\n0::1 one\n")
    addresses = ["192.0.2.1", "2001:db8::1", "2001:db8::7", "::1"]
    found = [ask(query_name(address, "")[:-1]) for address in addresses]
    assert found == ["four", "six", "NXDOMAIN", "one"]


def test_aclkey_actions(serve):
    keys = ":refuse\nok :pass\nmute =IGNORE\nnone:empty\nall :9:pay up, $\nplain # note\n"
    ask = serve(ip4set="192.0.2.1 listed\n", aclkey=keys)
    found = [ask(f"1.2.0.192.{key}") for key in ("OK", "mute", "none", "all", "plain", "other")]
    assert found == ["listed", b"", "NXDOMAIN", f"pay up, {CLIENTS[0]}", "REFUSED", "REFUSED"]
    assert [ask(name) for name in ("1.2.0.192", "ok", "192.ok")] == ["REFUSED", *["NOERROR"] * 2]


def test_without_a_default_or_without_its_keys_a_zone_lists_nothing(serve):
    assert serve(ip4set="192.0.2.1 x\n", aclkey="ok :pass\n")("1.2.0.192") == "REFUSED"
    assert serve(ip4set="192.0.2.1 x\n", aclkey=None)("1.2.0.192") == "SERVFAIL"


@pytest.mark.parametrize(("action", "ancestors"), [(":9:x", "NOERROR"), (":empty", "NXDOMAIN")])
def test_the_ancestors_of_an_imposed_answer_exist(serve, action, ancestors):
    ask = serve(ip4set="192.0.2.1\n", acl=f"0/0 {action}\n")
    assert {ask(name) for name in ("11", "1.11", "1.1.11", "a.b.c.d.e")} == {ancestors}
    assert ask("no.address") == ask("1.0.0.127") == "NXDOMAIN"


COOLING = f"ts={NOW};delay=1m"


@pytest.mark.parametrize(
    ("kind", "entry", "name"),
    [
        ("ip4trie", "192.0.2.0/24 wider\n192.0.2.1", "1.2.0.192"),
        ("ip6trie", "2001:db8::/32", query_name("2001:db8::1", "")[:-1]),
        ("dnhash", ".a.test", "x.a.test"),
    ],
)
@pytest.mark.parametrize(
    ("parameters", "given"),  # without and with a key: just before the minute is over, then at it
    [
        ("key=require", [False, True, False, True]),
        (COOLING, [False, False, True, True]),
        (f"{COOLING}:key=nodelay # note", [False, True, True, True]),
        (f"key=require; {COOLING}", [False, False, False, True]),
        (f"ts={NOW - 60};delay=60", [True] * 4),
        ("source=trap", [True] * 4),
    ],
)
def test_entry_parameters(serve, kind, entry, name, parameters, given):
    ask = serve(**{kind: f"$= <$=>\n{entry} :3:text @ {parameters}\n"}, aclkey=KEYS)
    found = [ask(name + key, now) for now in (NOW + 59, NOW + 60) for key in ("", ".paid")]
    assert [text if is_given else text[0] for text, is_given in zip(found, given, strict=True)] == [
        "<text>" if is_given else "N" for is_given in given
    ]


def test_parameters_may_stand_in_place_of_the_value(serve):
    ask = serve(ip4trie=":2:usual\n192.0.2.1 @ key=require\n", aclkey=KEYS)
    assert (ask("1.2.0.192"), ask("1.2.0.192.paid")) == ("NXDOMAIN", "usual")


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ("delay=2s", "delayed reply, which is not supported"),
        ("key=required", "not key=require"),
        ("ts=yesterday;delay=1h", "not a time"),
        ("ts=1;delay=soon", "soon"),
        ("source=trap key=require", "put a ;"),
    ],
)
def test_an_entry_whose_parameters_cannot_be_kept_is_left_out(tmp_path, parameters, message):
    result = compiled(tmp_path, f"192.0.2.1 text @ {parameters}\n", format="ip4trie")
    (problem,) = findings_of(result).problems
    assert problem.startswith("list0:1: ") and message in problem
    assert said(result, "192.0.2.1") == []


@pytest.mark.parametrize(
    ("kind", "text"),
    [("ip4trie", "write to abuse @ example.org"), ("ip4set", "x @ key=require"), ("auto", "@ a=b")],
)
def test_other_texts_keep_their_at_sign(tmp_path, kind, text):
    result = compiled(tmp_path, f"192.0.2.1 :2:{text}\n", format=kind)
    assert said(result, "192.0.2.1") == [f"127.0.0.2 {text}"]


def test_a_cooling_entry_has_its_list_compiled_again_for_transfers(tmp_path):
    result = compiled(tmp_path, f"192.0.2.1 :2:x @ ts={NOW};delay=1h\n")
    assert findings_of(result).next_expiry == NOW + 3600


@pytest.mark.parametrize("compile", [compiled, compiled_by_python])
def test_duplicates_in_a_trie_are_named(tmp_path, compile):
    text = "11.0.0.1\n11.0.0.1\n12/8 a\n12.0.0.0/8 b\n12.0.0.0/9\n2001:db8::/32\n!2001:db8::/32\n"
    findings = findings_of(compile(tmp_path, text, format="ip4trie"))
    assert [remark for remark in findings.remarks if "duplicated" in remark] == [
        f"list0: duplicated entry for {network}; the first one counts"
        for network in ("11.0.0.1", "12.0.0.0/8", "2001:db8::/32")
    ]
    assert not findings.bad_lines
    assert not findings_of(compile(tmp_path, "11.0.0.1\n11.0.0.1\n", format="ip4set")).remarks


def test_an_exported_reason_cannot_pass_for_parameters(tmp_path):
    entry = Entry(parse_address("192.0.2.1"), "said @ key=require", 0x7F000002)
    result = compiled(tmp_path, "".join(writer.write([[entry]])))
    assert said(result, "192.0.2.1") == ["127.0.0.2 said (at) key=require"]
