import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsbl_server.formats import ldif_zone
from dnsbl_server.formats.ldif_zone import ZoneEntry
from dnsbl_server.targets import Network, parse_network
from dnsbl_server.textfile import read_lines
from tests.support.admins import active
from tests.support.site import ZONE

EXAMPLE = f"""dn: relativeDomainName=12,dc=100,dc=168,dc=192,dc={ZONE},o=dns
objectClass: top
objectClass: dnsZone
relativeDomainName: 12
ARecord: 127.0.0.1
dNSTTL: 60
zoneName: {ZONE}
"""
LISTED = ZoneEntry(parse_network("192.168.100.12"), 0x7F000001, "", 60)


def read(text, zone=None):
    return [found for _, found in ldif_zone.read(enumerate(text.split("\n"), 1), zone)]


def entry(name, above=f"dc={ZONE},o=dns", zone=ZONE, a="127.0.0.2", more=""):
    return (
        f"dn: relativeDomainName={name},{above}\nrelativeDomainName: {name}\n"
        f"zoneName: {zone}\naRecord: {a}\n{more}\n"
    )


@pytest.mark.parametrize(
    "saved",
    [
        EXAMPLE.encode(),
        codecs.BOM_UTF8 + EXAMPLE.replace("\n", " \r\n").encode(),
        EXAMPLE.upper().encode("utf-16"),
        ("# caf\xe9\n folded\nversion: 1\n" + EXAMPLE).encode("latin-1"),
        EXAMPLE.replace("dc=168", "dc=1\n 68")
        .replace("ARecord: 127.0.0.1", "aRecord:: MTI3LjAuMC4x")
        .encode(),
        (
            EXAMPLE.replace("objectClass: top", "changetype: add")
            + "\nsearch: 2\nresult: 0 Success"
        ).encode(),
    ],
)
def test_the_classic_entry_however_it_is_saved(tmp_path, saved):
    path = tmp_path / "zone.ldif"
    path.write_bytes(saved)
    assert ldif_zone.is_ldif(line for _, line in read_lines(path))
    assert [found for _, found in ldif_zone.read(read_lines(path))] == [LISTED]


@pytest.mark.parametrize(
    ("text", "network"),
    [
        (entry("*", f"dc=100,dc=168,dc=192,dc={ZONE},o=dns"), "192.168.100.0/24"),
        (entry("*", "dc=168, dc=192, dc=bl, dc=example, dc=test"), "192.168.0.0/16"),
        (entry("12.100.168.192", f"zoneName={ZONE},dc=example,dc=org"), "192.168.100.12"),
        (entry("12.100.168.192", f"dc=100,dc=168,dc=192,dc={ZONE}"), "192.168.100.12"),
        (entry("*.5", f"dc=5,dc={ZONE}"), "5.5.0.0/16"),
        (entry("*.5", "ou=dns", zone=f"168.192.{ZONE}"), "192.168.5.0/24"),
        (entry("*.0.0.2"), "2.0.0.0/24"),
        (entry("*.8.B.d.0.1.0.0.2"), "2001:db8::/32"),
    ],
)
def test_layouts(text, network):
    assert [str(found.network) for found in read(text, ZONE)] == [network]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (entry("*"), "not a reversed address"),
        (entry("100.168.192"), "not a reversed address"),
        (entry("256.100.168.192"), "not a reversed address"),
        (entry("*.9.113.0.203"), "not a reversed address"),
        (entry("1.0.0.127"), "never listed"),
        (entry("9.113.0.203", a="203.0.113.9"), "not a return code"),
        (entry("9.113.0.203", more="dNSTTL: -1"), "not a TTL"),
        (entry("9.113.0.203", zone="wl.example.test"), "zoneName is 'wl.example.test'"),
        (entry("9.113.0.203", more="changetype: delete"), "use ldapmodify"),
        (entry("9.113.0.203", more="tXTRecord:< file:///etc/hostname"), "not fetched"),
        (entry("9.113.0.203", more="tXTRecord:: ***"), "not base64"),
        pytest.param(entry("9.113.0.203", more="a: b\n" * 300_000), "longer than", id="huge"),
        ("search: 2\nresult: 4 Size limit exceeded\n", "did not finish"),
    ],
)
def test_a_bad_entry_is_named_and_the_rest_is_read(text, complaint):
    before, problem, after = read(f"{EXAMPLE}\n{text}\n{EXAMPLE}")
    assert before == after == LISTED
    assert complaint in problem


def test_the_apex_hosts_and_the_test_entry_list_nothing():
    assert read(entry("@") + entry("ns1", a="203.0.113.53") + entry("2.0.0.127")) == []


def test_a_wildcard_in_a_numeric_zone_is_not_guessed_at():
    (problem,) = read(entry("*.5", "ou=dns", zone=f"168.192.{ZONE}"))
    assert "cannot tell" in problem


nested = st.builds(
    lambda version, low, short: Network.host(
        version, {4: 0xC6120000, 6: 0x20010DB8 << 96}[version] + low
    ).widened({4: 32, 6: 128}[version] - short),
    st.sampled_from([4, 6]),
    st.integers(0, 1023),
    st.integers(0, 10),
)
reasons = st.text(st.characters(codec="utf-8"), max_size=12)


@given(st.dictionaries(nested, st.tuples(st.integers(2, 9), reasons), max_size=5))
def test_an_export_read_back_gives_every_address_the_same_answer(listed):
    def answer(entries, address):
        covering = [entry for entry in entries if entry.network.contains(address)]
        return max(covering, key=lambda entry: entry.network.length)[1:] if covering else None

    given_ = [ZoneEntry(n, 0x7F000000 + code, text, code) for n, (code, text) in listed.items()]
    text = "".join(ldif_zone.write(given_, ZONE))
    assert text.isascii()
    again = read(text)
    for network in listed:
        for number in (network.first - 1, network.first, network.last, network.last + 1):
            address = Network.host(network.version, number)
            assert answer(again, address) == answer(given_, address)


def test_import_and_export(site):
    site.write("zone.ldif", EXAMPLE)
    site.run("import", "zone.ldif")
    listing = active(site)["192.168.100.12"]
    assert (listing.code, listing.ttl, listing.expires) == (0x7F000001, 60, None)
    (exported,) = read(site.run("export", "--format", "ldif").stdout)
    assert exported._replace(reason="") == LISTED
