"""Does the server answer, are its test entries right, and do the resolvers pass them on?"""

import asyncio
from collections.abc import Sequence
from functools import partial

import dns.flags
import dns.rcode
import dns.resolver

from dnsbl_server.config import Config
from dnsbl_server.config.access_keys import hide_keys, zone_to_probe
from dnsbl_server.config.values import Endpoint
from dnsbl_server.doctor.result import SERVER_LOG, Result, failed, passed
from dnsbl_server.model import ALWAYS_LISTED, NEVER_LISTED
from dnsbl_server.reverse import query_name
from dnsbl_server.service.health import reach_every_worker
from dnsbl_server.status import client

_NOT_LISTED, _SILENCE, _LISTED = "NXDOMAIN", "no answer", "an address"
_MAPPED = ".0.0.0.0.0.f.7.f.f.f.f" + ".0" * 20  # ::ffff:7f00:0, without its last nibble
_STUB_ZONE = "add the lines of `dnsbl snippet unbound` or `dnsbl snippet bind` to that resolver"
_RESOLVER_ADVICE = {
    _SILENCE: "start that resolver or take it out of /etc/resolv.conf; if it runs, check that it"
    " can reach this server",
    "REFUSED": "let this machine use that resolver",
    "SERVFAIL": f"it cannot reach this server, is refused by it, or wants DNSSEC: {_STUB_ZONE}",
    "NOERROR": f"it filters answers in 127.0.0.0/8: {_STUB_ZONE}",
}
_UNKNOWN_ZONE = (
    f"mail servers that ask it will block nobody: {_STUB_ZONE}, or run one of those on this"
    " machine and name it in /etc/resolv.conf"
)


async def check(config: Config, resolvers: Sequence[Endpoint]) -> list[Result]:
    hide = partial(hide_keys, config)
    return [
        one._replace(detail=hide(one.detail), advice=one.advice and hide(one.advice))
        for one in await _check(config, resolvers)
    ]


async def _check(config: Config, resolvers: Sequence[Endpoint]) -> list[Result]:
    ways = [(endpoint, tcp) for endpoint in config.server.listen for tcp in (False, True)]
    results = list(await asyncio.gather(*(_of_listener(config, *way) for way in ways)))
    working = [way for way, result in zip(ways, results, strict=True) if result.status == "ok"]
    if not working:
        return results
    endpoint, tcp = max(working, key=lambda way: way[1])  # TCP is not rate-limited
    resolvers = resolvers or _system_resolvers()
    if not resolvers:
        results.append(failed("resolver", "/etc/resolv.conf names none", "add a nameserver line"))
    for name, settings in config.zones.items():
        zone = zone_to_probe(config, name)
        if settings.require_key and not settings.key_exempt and zone == name:
            detail = f"{name} requires an access key, and has none"
            results.append(failed("zone", detail, "add an [access_keys.NAME] for it"))
            continue
        result, listed_name = await _of_test_entries(endpoint, zone, tcp=tcp)
        results.append(result)
        if result.status != "failed":
            results += await asyncio.gather(
                *(_of_resolver(r, zone, listed_name) for r in resolvers)
            )
    return results


def _system_resolvers() -> list[Endpoint]:
    """All of them: a mail server turns to the second whenever the first is slow."""
    try:
        return [Endpoint(str(host), 53) for host in dns.resolver.Resolver().nameservers]
    except (dns.resolver.NoResolverConfiguration, ValueError):
        return []


async def _outcome(server: Endpoint, name: str, *, tcp: bool = False) -> str:
    reply = await client.ask(server, name, tcp=tcp)
    if reply is not None and reply.flags & dns.flags.TC:
        reply = await client.ask(server, name, tcp=True)
    if reply is None:
        return _SILENCE
    if addresses := client.addresses(reply):
        return _LISTED if all(one.startswith("127.") for one in addresses) else addresses[0]
    return dns.rcode.to_text(reply.rcode())


async def _of_listener(config: Config, endpoint: Endpoint, tcp: bool) -> Result:
    way = f"{endpoint} over {'TCP' if tcp else 'UDP'}"
    zone, workers = next(iter(config.zones)), 1 if tcp else config.server.workers
    answered = await reach_every_worker(workers, lambda: client.ask(endpoint, zone, "SOA", tcp=tcp))
    if all(answered):
        return passed("server", f"answers on {way}")
    if any(answered):
        advice = f"the server replaces it within 10 seconds: try again, and read {SERVER_LOG}"
        return failed("server", f"a worker is silent: some queries on {way} are lost", advice)
    advice = f"start it (systemctl restart dnsbl), then read {SERVER_LOG} and check the firewall"
    return failed("server", f"no answer on {way}", advice)


async def _of_test_entries(server: Endpoint, zone: str, *, tcp: bool) -> tuple[Result, str]:
    """RFC 5782 section 5. Also gives a name that must be listed."""
    listed, unlisted = (query_name(one, zone) for one in (ALWAYS_LISTED, NEVER_LISTED))
    wanted = {listed: _LISTED, unlisted: _NOT_LISTED}
    wanted |= {f"2{_MAPPED}.{zone}": _LISTED, f"1{_MAPPED}.{zone}": _NOT_LISTED}
    summary = "127.0.0.2 is listed and 127.0.0.1 is not"
    if await _outcome(server, listed, tcp=tcp) == _NOT_LISTED and (
        await _outcome(server, f"test.{zone}", tcp=tcp) == _LISTED
    ):
        listed, summary = f"test.{zone}", "TEST is listed and INVALID is not"
        wanted = {listed: _LISTED, f"invalid.{zone}": _NOT_LISTED}
    for name, expected in wanted.items():
        if (outcome := await _outcome(server, name, tcp=tcp)) != expected:
            return _wrong_entry(f"{name} gives {outcome}, not {expected}", outcome), listed
    return passed("zone", f"{zone}: {summary}"), listed


def _wrong_entry(detail: str, outcome: str) -> Result:
    if outcome == "SERVFAIL":
        return failed("zone", detail, f"a list or the database is not loaded: read {SERVER_LOG}")
    if outcome == "REFUSED":
        advice = "if the zone is new, reload the server; else add this machine to allow_query"
        return failed("zone", detail, advice)
    return failed("zone", detail, "check that it is dnsbl-server that listens there, and reload it")


async def _of_resolver(resolver: Endpoint, zone: str, listed_name: str) -> Result:
    if (outcome := await _outcome(resolver, listed_name)) != _LISTED:
        advice = _RESOLVER_ADVICE.get(outcome, _UNKNOWN_ZONE)
        return failed("resolver", f"{resolver} gives {outcome} for {listed_name}", advice)
    name = query_name(NEVER_LISTED, zone)
    if (outcome := await _outcome(resolver, name)) not in (_NOT_LISTED, "NOERROR"):
        advice = "a resolver that makes up answers gets all mail refused: use another"
        return failed("resolver", f"{resolver} gives {outcome} for {name}, not NXDOMAIN", advice)
    return passed("resolver", f"{resolver} finds {zone}")
