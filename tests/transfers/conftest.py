import pytest

from tests.support.nameservers import OUR_KEY, SECRET
from tests.support.site import ZONE, Site

MORE_KEYS = f"""
[zones."other.example.test"]
lists = []
allow_transfer = ["127.0.0.9"]
[keys.powerless]
secret = "{SECRET}"
[keys.long]
secret = "{SECRET}"
algorithm = "hmac-sha512"
[keys.elsewhere]
secret = "{SECRET}"
may = ["transfer", "update"]
addresses = ["127.0.0.8/31"]
[keys.other-zone]
secret_file = "secret"
may = ["transfer", "update"]
zones = ["other.example.test"]
"""


@pytest.fixture(scope="module")
def primary(tmp_path_factory):
    """One server for a module, whose tests use different addresses."""
    site = Site(tmp_path_factory.mktemp(ZONE))
    site.configure(OUR_KEY + MORE_KEYS, zone='lookup_url = "http://x.test/l"')
    site.write("secret", f"\ufeff{SECRET}\r\n")
    site.server = site.serve()
    yield site
    site.close()
