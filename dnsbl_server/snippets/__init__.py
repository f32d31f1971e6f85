"""Configuration that makes other software use this site's zone. Each is a file in templates/."""

import re
import time
import zlib
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from dnsbl_server.config import Config
from dnsbl_server.config.access_keys import keyed_zone
from dnsbl_server.config.federation import site_list
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.index.plan import Plan
from dnsbl_server.lists import loader
from dnsbl_server.model import CODES, LOCAL, format_code
from dnsbl_server.store import open_store, statistics
from dnsbl_server.text import quoted

POSTFIX_SETTINGS = Path("/etc/postfix/main.cf")
_RESTRICTIONS = re.compile(rb"^smtpd_recipient_restrictions\s*=", re.MULTILINE)
_TEMPLATES = Path(__file__).with_name("templates")
_MEANINGS = {"address": "The address", "prefix": "Its network", "asn": "Its AS"}
_KEYLESS = ("bind", "rspamd-maps", "unbound")  # these ask the zone nothing themselves
_LONGEST_STEM = 18  # SpamAssassin allows a rule's name 40 characters


class Code(NamedTuple):
    address: str
    rule: str
    meaning: str


async def snippet(config: Config, name: str, zone: str, key_name: str | None = None) -> str:
    known = sorted(path.stem for path in _TEMPLATES.iterdir())
    if name.lower() not in known:
        raise UsageError(f"no snippet named {quoted(name)}; there are {', '.join(known)}")
    if name.lower() == "rspamd-maps" and not (config.maps.ip or config.maps.asn):
        raise DnsblError(
            f'{config.path} names no maps: add [maps] with ip = "/var/lib/dnsbl-maps/ip.map"'
            ' and asn = "/var/lib/dnsbl-maps/asn.map", and restart `dnsbl monitor`'
        )
    if key_name is not None and name.lower() in _KEYLESS:
        raise UsageError(f"the {name.lower()} snippet needs no key: give it to the mail server's")
    asked = zone if name.lower() in _KEYLESS else keyed_zone(config, zone, key_name)
    settings, rule = config.zones[zone], rule_name(zone)
    files = {one: it for one, it in loader.read_files(config)[0].items() if one in settings.lists}
    kinds = {part.kind for compiled in files.values() for part in compiled.parts}
    templates = Environment(
        loader=FileSystemLoader(_TEMPLATES),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return templates.get_template(f"{name.lower()}.jinja").render(
        zone=zone,  # to be shown
        asked=asked,  # to be queried; it may hold a key, which no sender must see
        file_stem="dnsbl" if zone == config.zone_name(None) else f"dnsbl-{zone}",
        rule=rule,
        codes=[
            Code(format_code(code), f"{rule}_{_suffix(code)}", meaning)
            for code, meaning in sorted((await _codes(Plan(config, files), zone)).items())
        ],
        has_domains="names" in kinds,
        # Without anything that m4 or a quoted string would take up.
        link=quote(settings.link, safe=":/?=&%[]"),
        server=config.server.listen[0].reachable,
        maps=config.maps,
    )


def postfix_has_restrictions() -> bool:
    """Whether appending the Postfix snippet here would replace the operator's own rules."""
    try:
        return bool(_RESTRICTIONS.search(POSTFIX_SETTINGS.read_bytes()))
    except OSError:
        return False


def rule_name(zone: str) -> str:
    """By its first word the ingester knows a rejection that this list caused (`own_marks`)."""
    stem = re.sub(r"[^A-Z0-9]", "_", zone.upper())
    if len(stem) > _LONGEST_STEM:
        stem = f"{stem[: _LONGEST_STEM - 5]}_{zlib.crc32(zone.encode()) & 0xFFFF:04X}"
    return f"BLOCKLIST_{stem}"


def _suffix(code: int) -> str:
    return format_code(code).removeprefix("127.0.0.").removeprefix("127.").replace(".", "_")


async def _codes(plan: Plan, zone: str) -> dict[int, str]:
    """Each code that the zone can answer with today, and what it means."""
    config, settings = plan.config, plan.config.zones[zone]
    codes = {}
    if LOCAL in settings.lists or settings.sites:
        codes = {code: f"{_MEANINGS[kind]} is listed" for kind, code in CODES.items()}
    stored = await _stored_codes(plan, zone)
    for name in settings.lists:
        if name in config.lists:
            found = _file_codes(plan.files.get(name), config.lists[name].code)
        else:
            found = stored.get(plan.stored_name(name) or "", [])
        plain = re.sub(r"[^\w .-]", "?", name, flags=re.ASCII)
        codes = dict.fromkeys(found, f"Listed in {plain}") | codes
    return {code: "Listed" for found in stored.values() for code in found} | codes


def _file_codes(compiled: CompiledList | None, configured: int | None) -> list[int]:
    return list(compiled.codes) if compiled and compiled.codes else [configured or CODES["address"]]


async def _stored_codes(plan: Plan, zone: str) -> dict[str, list[int]]:
    config, settings = plan.config, plan.config.zones[zone]
    if not config.database.exists():
        return {}
    names = [
        *map(plan.stored_name, settings.lists),
        *(site_list(config, s) for s in settings.sites),
    ]
    async with open_store(config.database) as store, store.read() as reader:
        return {
            name: await statistics.codes_in_use(reader, name, int(time.time()))
            for name in filter(None, names)
        }
