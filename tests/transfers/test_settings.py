import pytest

from dnsbl_server.config import load_config, transfers
from dnsbl_server.errors import DnsblError
from tests.support.nameservers import OUR_KEY, SECRET, sections
from tests.support.site import ZONE

PRIMARY = 'primary = "127.0.0.1"\n'


@pytest.mark.parametrize(
    ("more", "zone", "message"),
    [
        ("[keys.a]", "", "keys.a: a key needs either secret or secret_file"),
        (OUR_KEY + 'secret_file = "s"', "", "either secret or secret_file"),
        ('[keys.a]\nsecret = "hunter2!"', "", "keys.a.secret: expected a secret in base64"),
        ('[keys.a]\nsecret = ""', "", "expected a secret in base64"),
        ('[keys.a]\nalgorithm = "hmac-md5"', "", "keys.a.algorithm: expected one of"),
        ('[keys.a]\nmay = ["read"]', "", "keys.a.may: expected one of transfer, update"),
        (OUR_KEY + 'zones = ["x.test"]', "", "keys.secondary.zones: there is no zone x.test"),
        (OUR_KEY, 'primary_key = "secondary"', "is for a zone that has a primary"),
        ("", PRIMARY + 'primary_key = "a"', r"there is no \[keys.a\]"),
        (OUR_KEY + '[keys.a]\nsecret_file = "s"', PRIMARY, "required when there are several"),
        ("", PRIMARY + 'notify = ["::1"]', "is not passed on"),
    ],
)
def test_a_bad_setting_is_named(site, more, zone, message):
    site.configure(more, zone=zone)
    with pytest.raises(DnsblError, match=message) as caught:
        load_config(site.config)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_secret_file_is_read_as_people_save_it(site, encoding):
    site.configure('[keys.a]\nsecret_file = "secret"\n' + OUR_KEY)
    keys = load_config(site.config).keys
    site.write("secret", f"\r\n {SECRET[:20]}\r\n{SECRET[20:]} \r\n".encode(encoding))
    assert keys["a"].read_secret() == keys["secondary"].read_secret()
    site.write("secret", "key {")
    with pytest.raises(DnsblError, match="secret: expected a secret in base64"):
        keys["a"].read_secret()


def test_a_new_key_can_be_pasted_into_the_configuration(site):
    printed = sections(site.run("key", "new", "NS2.example.test.", "--may", "update").stdout)
    assert list(printed) == ["dnsbl.toml", "BIND", "Knot", "NSD"]
    site.configure(printed["dnsbl.toml"] + sections(site.run("key", "new").stdout)["dnsbl.toml"])
    config = load_config(site.config)
    named, default = config.keys["ns2.example.test"], config.keys["secondary"]
    assert (named.may, default.may, len(named.secret)) == (("update",), ("transfer",), 32)
    assert named.secret != default.secret
    assert transfers.is_offered(config, ZONE)


@pytest.mark.parametrize("words", [['a"b'], ["--may", "all"], ["--algorithm", "md5"]])
def test_a_bad_name_or_option_is_wrong_usage(site, words):
    assert repr(words[-1]) in site.run("key", "new", *words, status=2).stderr
