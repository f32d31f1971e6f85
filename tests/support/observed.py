"""The two HTTP services of a site: the server's metrics and the lookup page."""

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.support.processes import free_port


class Observed:
    def __init__(self, site, more="", zone="", server=""):
        self.port = free_port()
        site.configure(more, zone=zone, server=f'metrics = "127.0.0.1:{self.port}"\n{server}')
        self.server = site.serve()

    def get(self, path, method="GET"):
        url = f"http://127.0.0.1:{self.port}{path}"
        return httpx.request(method, url, timeout=30, trust_env=False)

    def values(self):
        """By name and label values, in the order of the labels' names."""
        return {
            (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
            for family in text_string_to_metric_families(self.get("/metrics").text)
            for sample in family.samples
        }


class Web:
    def __init__(self, site, more="", zone="", web=""):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        site.configure(f'[web]\nlisten = "127.0.0.1:{port}"\n{web}\n{more}', zone=zone)
        self.process = site.start("web")
        self.process.wait_for_log("ready")
        self._client = httpx.Client(base_url=self.url, timeout=60, trust_env=False)

    def get(self, path, **options):
        return self._client.get(path, **options)

    def post(self, path, **options):
        return self._client.post(path, **options)

    def lookup(self, address, **options):
        return self.get("/lookup", params={"q": address}, **options)

    def json(self, address):
        return self.get("/lookup", params={"q": address, "format": "json"}).json()
