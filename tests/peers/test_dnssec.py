"""The recipe in docs/dnssec.md: Knot or BIND signs our transfers, and Unbound validates them."""

import asyncio
import os
import random
import re
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dns.flags
import pytest

from dnsbl_server.config import load_config
from dnsbl_server.targets import parse_network
from dnsbl_server.transfers import probe
from tests.support import admins
from tests.support.nameservers import Bind, Knot, sections, strict_unbound
from tests.support.processes import wait_until
from tests.support.site import ZONE, answers, ask, query_name
from tests.support.zone_data import telling_addresses

MANUAL = (Path(__file__).parents[2] / "docs" / "dnssec.md").read_text()
LISTED = ["192.0.2.1", "198.18.0.0/16", "2.0.0.0/24", "2001:db8::bad", "2001:db8:1::/48"]
ALLOWED = ["198.18.5.7", "2001:db8:1::25"]


def recipe(heading, language, *replacements):
    text = re.search(f"```{language}\n(.*?)```", MANUAL.partition(heading)[2], re.DOTALL)[1]
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return text


def configure(signer, primary):
    """Returns the command that prints the DS record."""
    if isinstance(signer, Knot):
        zone = recipe("### Knot", "yaml", ("192.0.2.1", f"127.0.0.1@{primary}"))
        signer.configure(f"{zone}    storage: {signer.directory}\n")
        return recipe("### Knot", "sh", ("keymgr", f"keymgr -c {signer.config}"))
    signer.configure(recipe("### BIND", "named", ("192.0.2.1", f"127.0.0.1 port {primary}")))
    return recipe("### BIND", "sh", ("192.0.2.2", f"127.0.0.1 -p {signer.port}"))


@contextmanager
def validating(directory, authority):
    """Gives the function that asks Unbound."""
    places = ("/etc/unbound", str(directory)), ("192.0.2.2", f"127.0.0.1@{authority}")
    settings = (
        recipe("## 3.", "unbound", *places) + "server:\nval-log-level: 2\naggressive-nsec: yes"
    )

    def resolve(address, rdtype="A"):
        reply = ask(port, query_name(address), rdtype, flags=dns.flags.RD | dns.flags.AD)
        assert reply.flags & dns.flags.AD or answers(reply) == "SERVFAIL"
        return answers(reply)

    with strict_unbound(directory, authority, settings) as port:
        yield resolve


def is_signed(signer):
    """Whether even the last name in the zone is, so that the signer has been through them all."""
    names = [ZONE, *map(query_name, ["192.0.2.1", "2.0.0.7", "2001:db8::bad", "198.18.255.1"])]
    replies = [ask(signer.port, name, want_dnssec=True).to_text() for name in names]
    return all("RRSIG" in reply for reply in replies) and " NSEC " in replies[0]


@pytest.mark.parametrize("kind", [Knot, Bind])
def test_a_validating_resolver_sees_every_answer_and_a_new_ban(site, tmp_path, monkeypatch, kind):
    key = sections(site.run("key", "new", "secondary").stdout)
    signer = kind(tmp_path / "signer", key)
    primary = recipe(
        "## 1.",
        "toml",
        ("192.0.2.1:53", f"127.0.0.1:{site.port}"),
        ("192.0.2.2", f"127.0.0.1:{signer.port}"),
    )
    site.config.write_text(primary + "ttl = 1\nnegative_ttl = 1\n" + key["dnsbl.toml"])
    admins.report(site, *LISTED)
    admins.report(site, "198.18.9.9", reason="a name that hides the wildcard above it")
    admins.report(site, *ALLOWED, into="allow")
    site.serve()
    print_ds = configure(signer, site.port)
    with ExitStack() as stack:
        stack.callback(signer.stop)
        signer.start()
        wait_until(lambda: is_signed(signer), "the zone to be signed", 60)
        path = {"PATH": os.environ["PATH"] + ":/usr/sbin"}
        (tmp_path / f"{ZONE}.ds").write_bytes(
            subprocess.check_output(print_ds, shell=True, env=path)
        )
        resolve = stack.enter_context(validating(tmp_path, signer.port))

        targets = [*map(parse_network, [*LISTED, *ALLOWED, "198.18.9.9", "127.0.0.2"])]
        for address in telling_addresses(random.Random(0), targets):
            assert resolve(address) == site.lookup(address), address
        assert resolve("198.18.9.9", "TXT") == site.lookup("198.18.9.9", "TXT")
        assert (resolve("198.18.5.7"), resolve("198.18.5.8")) == ([], ["127.0.0.3"])

        for change, address, codes in [
            (lambda: admins.report(site, "203.0.113.9"), "203.0.113.9", ["127.0.0.2"]),
            (lambda: admins.report(site, "203.0.113.0/24"), "203.0.113.77", ["127.0.0.3"]),
            (lambda: admins.report(site, "203.0.113.77", into="allow"), "203.0.113.77", []),
            (lambda: admins.delist(site, "192.0.2.1"), "192.0.2.1", []),
        ]:
            assert resolve(address) != codes
            change()
            wait_until(lambda a=address, c=codes: resolve(a) == c, f"{address} to be {codes}")
        assert "validation failure" not in (tmp_path / f"unbound-{signer.port}.log").read_text()

        # Validation is really on: the same anchor refuses our unsigned answers.
        assert stack.enter_context(validating(tmp_path, site.port))("127.0.0.2") == "SERVFAIL"

        def doctor():
            return asyncio.run(probe.check_peers(load_config(site.config)))[0].problem

        assert doctor() == ""
        site.config.write_text(site.config.read_text().replace('may = ["transfer"]', ""))
        site.processes[0].stop()
        site.serve()  # which now refuses the signer its transfers
        monkeypatch.setattr(probe, "_GRACE_SECONDS", (0,))
        admins.delist(site, "2001:db8::bad")
        wait_until(lambda: "lacks our latest change" in doctor(), "doctor to notice")
