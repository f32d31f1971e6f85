"""The configuration that `dnsbl init` writes."""

from pathlib import Path

from dnsbl_server.config.zones import parse_zone_name
from dnsbl_server.errors import DnsblError

_TEXT = """\
# dnsbl-server. Relative paths are relative to this file. `dnsbl check` validates it.
database = "dnsbl.db"

[server]
listen = ["127.0.0.1:5300"]     # UDP and TCP; "[::1]:5300" for IPv6
# metrics = "127.0.0.1:9153"    # /metrics and /healthz

[zones."{zone}"]
lists = ["local"]               # the list that `dnsbl monitor` and `dnsbl report` write
# nameservers = ["ns1.example.org"]

# A list read from files. Add its name to the zone's lists.
# [lists.drop]
# files = ["drop.txt"]
# code = "127.0.0.9"

[ingest]
logs = ["/var/log/mail.log"]
# "balanced" bans for evidence of abuse, and spares good senders. "classic" and "cautious" ban
# for nearly any rejection. Compare them on your own log: dnsbl simulate /var/log/mail.log
profile = "balanced"

[retention]                     # without this table nothing is deleted
log_lines = "30d"               # they hold mail addresses
requesters = "30d"              # who asked for a removal, and their message
ended = "365d"                  # listings that are over, and their history

# [notifications]               # removal requests, wide bans, failing checks, a daily digest
# urls = ["mailto://localhost:25?from=dnsbl@example.org&to=postmaster@example.org"]
"""


def write_starter(path: Path, zone: str) -> str:
    """Returns the zone's name as written. Never replaces a file."""
    name = parse_zone_name(zone)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="ascii") as file:
            file.write(_TEXT.format(zone=name))
    except OSError as error:
        raise DnsblError(f"{error.filename or path}: {error.strerror}; nothing written") from None
    return name
