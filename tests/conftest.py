import pytest
from hypothesis import HealthCheck, settings

from tests.support import released as last_release
from tests.support.site import Site

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_ambient_configuration(monkeypatch):
    monkeypatch.delenv("DNSBL_CONFIG", raising=False)


@pytest.fixture
def make_site(tmp_path):
    """Makes any number of installations, and ends their processes after the test."""
    sites = []

    def make():
        sites.append(Site(tmp_path / f"site{len(sites)}"))
        return sites[-1]

    yield make
    for site in sites:
        for process in site.processes:
            process.stop()
    for site in sites:
        site.close()


@pytest.fixture
def site(make_site):
    return make_site()


@pytest.fixture(scope="session")
def released():
    """The path of the last release's `dnsbl` command."""
    return last_release.command()
