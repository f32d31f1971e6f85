"""One installation in a directory, used the way an operator uses it."""

import asyncio
import ipaddress
import json
import subprocess
import sys
from pathlib import Path

import dns.message
import dns.query
import dns.rcode

from dnsbl_server.store import open_store
from tests.support.processes import Process, free_port, wait_until

ZONE = "bl.example.test"
DNSBL = Path(sys.executable).with_name("dnsbl")


def query_name(address, zone=ZONE):
    parsed = ipaddress.ip_address(address)
    labels = str(parsed).split(".") if parsed.version == 4 else parsed.packed.hex()
    return ".".join([*reversed(labels), zone])


def ask(port, name, rdtype="A", *, tcp=False, host="127.0.0.1", **options):
    query = dns.message.make_query(name, rdtype, **options)
    return (dns.query.tcp if tcp else dns.query.udp)(query, host, port=port, timeout=10)


def answers(response):
    """The A addresses or TXT texts of a response, sorted; or the rcode if it is an error."""
    if response.rcode() not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
        return dns.rcode.to_text(response.rcode())
    return sorted(
        b"".join(rdata.strings).decode() if hasattr(rdata, "strings") else rdata.to_text()
        for rrset in response.answer
        for rdata in rrset
    )


class Site:
    def __init__(self, directory):
        self.directory = directory
        directory.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.config = directory / "dnsbl.toml"
        self.database = directory / "dnsbl.db"
        self.processes = []
        self.configure()

    def configure(self, more="", *, zone="", server=""):
        """Writes the configuration: lines for [server], lines for the zone, more tables."""
        listen = "" if "listen" in server else f'listen = ["127.0.0.1:{self.port}"]'
        self.config.write_text(f'[server]\n{listen}\n{server}\n[zones."{ZONE}"]\n{zone}\n{more}\n')

    def write(self, name, content):
        """Puts a file in place in one step."""
        draft = self.directory / ".draft"
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        return draft.replace(self.directory / name)

    def run(self, *arguments, status=0, **options):
        """Runs `dnsbl ...` and checks its exit status."""
        result = subprocess.run(
            [DNSBL, *map(str, arguments)],
            cwd=self.directory,
            capture_output=True,
            text=True,
            timeout=120,
            **options,
        )
        assert "Traceback" not in result.stderr, result.stderr
        assert result.returncode == status, result.stderr
        return result

    def json(self, *arguments):
        return json.loads(self.run(*arguments, "--json").stdout)

    def start(self, *arguments, **options):
        """Starts `dnsbl ...`, to be ended with the test."""
        log = self.directory / f"{arguments[0]}-{len(self.processes)}.out"
        self.processes.append(Process([DNSBL, *arguments], log, cwd=self.directory, **options))
        return self.processes[-1]

    def serve(self):
        server = self.start("serve")
        server.wait_for_log("ready")
        return server

    def in_store(self, work):
        """Returns `await work(store)`."""

        async def run():
            async with open_store(self.database) as store:
                return await work(store)

        return asyncio.run(run())

    def ask(self, name, rdtype="A", **options):
        return ask(self.port, name, rdtype, **options)

    def lookup(self, address, rdtype="A", zone=ZONE):
        return answers(self.ask(query_name(address, zone), rdtype))

    def wait_for(self, address, codes, zone=ZONE):
        """Waits until the address is answered with these codes; [] is not listed."""
        wait_until(lambda: self.lookup(address, zone=zone) == codes, f"{address} to be {codes}")

    def close(self):
        for process in self.processes:
            process.stop()
        for process in self.processes:
            assert "Traceback" not in process.log, process.log
