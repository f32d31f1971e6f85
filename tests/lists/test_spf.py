"""Lists made from SPF records, against a nameserver on loopback."""

import pytest
from dnslib import QTYPE, RCODE, RR, TXT
from dnslib.server import DNSLogger, DNSServer

from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.lists import loader
from dnsbl_server.lists.cache import ListCache
from dnsbl_server.times import HOUR, MINUTE
from tests.support.lists import Slot, listed, said
from tests.support.processes import free_port

HOSTS = """\
a.test. 60 A 192.0.2.1
a.test. 60 AAAA 2001:db8::1
a.test. 60 MX 10 mx.a.test.
mx.a.test. 60 A 198.51.100.7
"""


class Nameserver:
    """`spf` has the records of each name; a name in `broken` gets SERVFAIL."""

    def __init__(self):
        self.spf, self.broken, self.asked = {}, set(), []
        self.endpoint = Endpoint("127.0.0.1", free_port())

    def resolve(self, request, handler):
        reply, name = request.reply(), str(request.q.qname).rstrip(".")
        self.asked.append(name)
        texts = self.spf.get(name, [])
        for text in [texts] if isinstance(texts, str) else texts:
            pieces = [text[at : at + 30] for at in range(0, len(text), 30)]
            if request.q.qtype == QTYPE.TXT:
                reply.add_answer(RR(name, QTYPE.TXT, ttl=60, rdata=TXT(pieces)))
        hosts = [one for one in RR.fromZone(HOSTS) if one.rname == request.q.qname]
        reply.add_answer(*(one for one in hosts if one.rtype == request.q.qtype))
        if name in self.broken or not (texts or hosts):
            reply = request.reply()
            reply.header.rcode = RCODE.SERVFAIL if name in self.broken else RCODE.NXDOMAIN
        if handler.protocol == "udp" and len(reply.pack()) > 1232:
            reply = request.reply()
            reply.header.tc = 1
        return reply


@pytest.fixture(scope="module")
def running():
    server, quiet = Nameserver(), DNSLogger(logf=lambda _: None)
    listeners = [DNSServer(server, *server.endpoint, tcp, quiet) for tcp in (False, True)]
    for listener in listeners:
        listener.start_thread()
    yield server
    for listener in listeners:
        listener.stop()
        listener.server.server_close()


@pytest.fixture
def dns(running):
    running.spf, running.broken, running.asked = {}, set(), []
    return running


def slot_for(directory, dns, *domains, **settings):
    return Slot(directory, spf=domains, resolver=(dns.endpoint,), use="allowlist", **settings)


@pytest.mark.parametrize(
    ("record", "expected", "remark"),
    [
        ("ip4:192.0.2.0/24 +ip6:2001:db8::/32 IP4:198.51.100.1 -all",
         "192.0.2.0/24 198.51.100.1 2001:db8::/32", ""),
        ("a mx", "192.0.2.1 198.51.100.7 2001:db8::1", ""),
        ("a:a.test/24//64 mx/30", "192.0.2.0/24 198.51.100.4/30 2001:db8::/64", ""),
        ("ip4:192.0.2.9/24", "192.0.2.0/24", ""),
        ("-ip4:192.0.2.1 ~ip4:192.0.2.2 ?ip4:192.0.2.3 ip4:192.0.2.0/30", "192.0.2.0", ""),
        ("ip4:192.0.2.0/31 -ip4:192.0.2.1", "192.0.2.0/31", ""),
        ("-ip4:0.0.0.0/0 ip4:192.0.2.1", "", "lets nobody send"),
        ("include:b.test", "203.0.113.1", ""),
        ("include:b.test ip4:203.0.113.0", "203.0.113.0/31", ""),
        ("~include:b.test ip4:203.0.113.0/31", "203.0.113.0", ""),
        ("redirect=b.test ip4:192.0.2.1 exp=x.test", "192.0.2.1 203.0.113.1", ""),
        ("redirect=b.test ip4:192.0.2.1 ~all ip4:192.0.2.2", "192.0.2.1", ""),
        ("ip4:192.0.2.1 +all", "192.0.2.1", "it is everyone"),
        ("ip4:192.0.2.1 ip4:11.0.0.0/8", "192.0.2.1", "wider than widest_ipv4, /12"),
        ("ip4:192.0.2.1 a//16", "192.0.2.1", "wider than widest_ipv6, /32"),
        ("ip4:192.0.2.1 exists:%{i}.x.test ptr", "192.0.2.1", "depends on the client"),
        ("ip4:192.0.2.1 include:gone.test", "192.0.2.1", "gone.test has no SPF record"),
        ("ip4:192.0.2.1 include:a.test", "192.0.2.1", "leads back"),
        ("ip4:192.0.2.1 ip4:192.0.2.300 ip4:1.1.1.1/33 ip6:1.1.1.1 a:..x what", "192.0.2.1",
         "not an IP address"),
        (" ".join(f"ip4:192.0.2.{x}" for x in range(128)), "192.0.2.0/25", ""),
    ],
    ids=lambda value: value[:25],
)  # fmt: skip
def test_a_record_allows_what_it_passes(tmp_path, dns, record, expected, remark):
    dns.spf["a.test"] = ["verification=1", f"v=spf1 {record}"]
    dns.spf["b.test"] = "v=spf1 -ip4:203.0.113.0 ip4:203.0.113.0/31 -all"
    (slot := slot_for(tmp_path, dns, "a.test")).load()
    remarks = ListCache(slot.cache, "x").read_state(slot.settings.source).remarks
    assert (listed(slot.served), bool(remarks)) == (expected, bool(remark))
    assert remark in "".join(remarks)


def test_lookups_are_limited(tmp_path, dns):
    dns.spf = {
        f"n{x}.test": f"v=spf1 include:n{x + 1}.test include:n{x + 1}.test" for x in range(40)
    }
    with pytest.raises(DnsblError, match=r"n0\.test: it takes more than max_lookups, 5"):
        slot_for(tmp_path, dns, "n0.test", max_lookups=5).load()
    assert len(dns.asked) == 6


@pytest.mark.parametrize("fault", ["servfail", "include", "gone", "two", "gone-include"])
def test_a_domain_that_fails_keeps_its_networks_while_others_change(tmp_path, dns, fault):
    dns.spf = {"a.test": "v=spf1 include:c.test", "b.test": "v=spf1 ip4:198.51.100.1"}
    dns.spf["c.test"] = "v=spf1 ip4:192.0.2.1"
    (slot := slot_for(tmp_path, dns, "a.test", "b.test")).load()
    dns.spf["b.test"] = "v=spf1 ip4:198.51.100.2"
    dns.spf["c.test"] = [] if fault == "gone-include" else dns.spf["c.test"]
    dns.broken = {"servfail": {"a.test"}, "include": {"c.test"}}.get(fault, set())
    dns.spf["a.test"] = {"gone": [], "two": ["v=spf1 a", "v=spf1 mx"]}.get(fault, dns.spf["a.test"])
    assert slot.load(HOUR - MINUTE) is None
    slot.load(HOUR)
    assert listed(slot.served) == "192.0.2.1 198.51.100.2"
    assert said(slot.served, "192.0.2.1") == ["127.0.0.2 SPF of a.test"]
    assert "SPF record of a.test" in loader.inspect("x", slot.settings, slot.cache)[1]
    dns.spf["a.test"], dns.broken = "v=spf1 ip4:192.0.2.2", set()
    slot.load(HOUR + 5 * MINUTE)
    assert listed(slot.served) == "192.0.2.2 198.51.100.2"
    assert loader.inspect("x", slot.settings, slot.cache)[1] == ""


def test_a_dead_resolver_leaves_the_last_version_even_after_a_restart(tmp_path, dns):
    dns.spf["a.test"] = "v=spf1 ip4:192.0.2.1"
    image = (slot := slot_for(tmp_path, dns, "a.test")).load()
    dns.broken = {"a.test"}
    with pytest.raises(DnsblError, match=r"the lookup of a\.test TXT failed \(next try"):
        slot.load(HOUR)
    assert slot.restart(2 * HOUR) == image
    dns.broken.add("b.test")
    (slot := slot_for(tmp_path, dns, "a.test", "b.test")).load(2 * HOUR)
    assert listed(slot.served) == "192.0.2.1"


def test_a_zone_spares_the_senders_of_a_domain(site, dns):
    dns.spf["a.test"] = "v=spf1 -ip4:192.0.2.2 ip4:192.0.2.0/30 ptr ~all"
    site.configure(
        f'[lists.big]\nspf = ["A.test"]\nresolver = "{dns.endpoint}"\nrefresh = "1s"',
        zone='allowlists = ["big"]',
    )
    site.run("report", "192.0.2.0/24")
    result = site.run("check")
    assert "allows 3 IPv4 addresses" in result.stdout and "'ptr' is passed over" in result.stderr
    site.serve()
    assert [site.lookup(f"192.0.2.{x}") for x in (1, 2, 4)] == [[], *[["127.0.0.3"]] * 2]
    dns.spf["a.test"] = "v=spf1 ip4:192.0.2.4"
    site.wait_for("192.0.2.4", [])
    assert site.run("export", "--format", "rspamd").stdout.split()[:2] == [
        "192.0.2.0/30",
        "192.0.2.5",
    ]
