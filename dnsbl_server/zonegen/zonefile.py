"""Writes a zone as a master file (RFC 1035 section 5), with the records that a transfer gives."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import dns.name
import dns.rdata
import dns.rdataclass
import dns.rdatatype

from dnsbl_server.config import Config
from dnsbl_server.config.transfers import TransferSettings
from dnsbl_server.index.zone import ZoneTable
from dnsbl_server.names import flipped, split_labels
from dnsbl_server.records import Record
from dnsbl_server.zonegen import subzones, wildcards
from dnsbl_server.zonegen.pacing import finish
from dnsbl_server.zonegen.walk import UntransferableError, check_size, walk_zone


def zone_file(config: Config, zone_table: ZoneTable, zone: str, now: int) -> Iterator[str]:
    try:
        apex = subzones.subzones_of(zone_table, zone)[b""]
        names: Iterable[tuple[bytes, tuple[Record, ...]]]
        if config.zones[zone].primary:
            names = sorted(apex.nodes.by_name.items(), key=lambda item: flipped(item[0]))
        else:
            names = zone_records(zone_table, zone, config.transfers, now)
        yield f"$ORIGIN {zone}.\n@ {_text(apex.soa)}\n"
        for name, records in names:
            owner = _owner(name)
            yield "".join(f"{owner} {_text(record)}\n" for record in records if record != apex.soa)
    except UntransferableError as error:
        raise UntransferableError(f"zone {zone}: {error}") from None


def zone_records(
    zone_table: ZoneTable, name: str, settings: TransferSettings, now: int
) -> Iterator[tuple[bytes, tuple[Record, ...]]]:
    """Every name of the zone, relative to it, with its records but the SOA."""
    rows: dict[bytes, Iterable[wildcards.Row]] = {
        subzones.NAMED: finish(subzones.named_rows(zone_table, name))
    }
    for subzone, zone in subzones.subzones_of(zone_table, name).items():
        rows[subzone] = finish(walk_zone(zone, wildcards.ROOT, settings, now)).rows(wildcards.ROOT)
    every = ((tree, *row) for tree, held in rows.items() for row in held)
    for count, row in enumerate(every, 1):
        check_size(count, settings)
        yield subzones.records_at(*row)


def _owner(name: bytes) -> str:
    labels = split_labels(name)
    if b"".join(labels).removeprefix(b"*").isalnum():
        return b".".join(labels).decode()
    return dns.name.Name(labels).to_text()


@lru_cache(maxsize=4096)
def _text(record: Record) -> str:
    kind = dns.rdatatype.RdataType.make(record.type)
    rdata = dns.rdata.from_wire(dns.rdataclass.IN, kind, record.rdata, 0, len(record.rdata))
    return f"{record.ttl} IN {dns.rdatatype.to_text(kind)} {rdata.to_text()}"
