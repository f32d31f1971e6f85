import subprocess
import sys

import pytest

from dnsbl_server.config import load_config
from dnsbl_server.errors import DnsblError

PLACE = 'url = "ldaps://ldap.example.org"\nbase = "o=dnsbl"\n'
FEDERATION = "[federation]\n" + PLACE
KEY = "ed25519:" + "Q" * 43 + "="


@pytest.mark.parametrize(
    ("zone", "more", "complaint"),
    [
        ('sites = ["a"]', "", r"needs a \[federation\]"),
        ('sites = ["a", "A"]\nquorum = 2', FEDERATION, "names a site twice"),
        ('sites = ["a"]\nquorum = 2', FEDERATION, "can never be met"),
        ('sites = ["a,o=x"]', FEDERATION, "not a site's name"),
        ("", FEDERATION + 'site = "a"', "needs bind_dn"),
        ("", FEDERATION + 'bind_dn = "cn=a"', "go together"),
        ("", FEDERATION + 'password = "secret"', "did you mean password_file"),
        ("", FEDERATION + "starttls = true", "is for an ldap:// URL"),
        ("", FEDERATION.replace("//", "//me:secret@"), "no DN or password$"),
        ("", FEDERATION.replace("o=dnsbl", "dnsbl"), "not a distinguished name"),
        ("", FEDERATION + 'signing_keys = "a.key"', "needs site"),
        ("", FEDERATION + 'max_age = "1d"', "needs public_keys"),
        ("", FEDERATION + f'max_age = 60\npublic_keys.a = "{KEY}"', "at least 3 times"),
        ("", FEDERATION + "statement_interval = 0", "from 1 second"),
        ("", FEDERATION + f'public_keys = {{ a = "{KEY}", b = "{KEY}" }}', "have the same key"),
        ("", FEDERATION + f'public_keys.a = "{KEY[:-2]}="', "public_keys.a: expected a public key"),
        ("", FEDERATION + "public_keys.a = []", "needs from 1 to 4 keys"),
        ("", "[directories.old]\n" + PLACE, "no zone names it"),
        ("", "[accountability]\nadministrators = []", "names nobody"),
        ("", '[accountability]\nadministrators = "a"\nsecond_approval = "wide"', "at least two"),
    ],
)
def test_mistakes_are_named(site, zone, more, complaint):
    site.configure(more, zone=zone)
    with pytest.raises(DnsblError, match=complaint):
        load_config(site.config)


@pytest.mark.parametrize(
    ("url", "more", "expected"),
    [
        ("ldap://ldap.example.org", "", True),
        ("ldap://127.0.0.1.example.org", "", True),
        ("ldap://ldap.example.org", "starttls = false", False),
        ("ldap://127.0.0.1:389", "", False),
        ("ldap://[::1]", 'ca_file = "ca.pem"', True),
        ("ldaps://ldap.example.org", "", False),
        ("ldapi://%2Frun%2Fldapi", "", False),
    ],
)
def test_what_leaves_the_machine_has_tls(site, url, more, expected):
    site.configure(f'[federation]\nurl = "{url}"\nbase = "o=dnsbl"\n{more}')
    assert load_config(site.config).federation.uses_starttls is expected


def test_without_python_ldap_the_error_names_the_extra():
    program = "import sys; sys.modules['ldap'] = None; import dnsbl_server.federation.service"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "DnsblError" in result.stderr and "[ldap]" in result.stderr
