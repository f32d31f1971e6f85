"""Turns the files of a list into a CompiledList."""

from collections.abc import Callable, Sequence
from dataclasses import asdict

from dnsbl_server.config.formats import LIST_FORMATS
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.escalation.policy import PRIVATE
from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.lists.datasets import DatasetReader
from dnsbl_server.lists.files import ListFile, formats_of
from dnsbl_server.lists.findings import Findings
from dnsbl_server.lists.listings import ListingReader
from dnsbl_server.targets import Network


def compile_list(
    name: str, settings: ListSettings, files: Sequence[ListFile], now: int, modified: int = 0
) -> CompiledList:
    """A bad line is left out and noted. Raises DnsblError for what cannot be read at all."""
    formats, reason = formats_of(files, settings), f"Listed in {name}"
    findings = Findings(
        formats=list(dict.fromkeys(formats)),
        is_blank=any(file.is_blank for file in files),
        is_terminated=all(file.is_terminated for file in files),
    )
    own = [format for format in formats if format in LIST_FORMATS]
    listings = ListingReader(settings, own, reason, now) if own else None
    readers: dict[str, DatasetReader] = {}
    for file, format in zip(files, formats, strict=True):
        if listings and format in LIST_FORMATS:
            listings.read(file, format, findings)
        else:
            if format not in readers:
                readers[format] = DatasetReader(format, settings, reason, now)
            readers[format].read(file, findings)

    datasets = [dataset for reader in readers.values() for dataset in reader.datasets]
    results = [*(listings.build() if listings else ()), *(one.build() for one in datasets)]
    parts = tuple(part for part, _ in results if part.subzones)
    served = [
        built for part, built in results if part.subzones and part.kind not in ("acl", "keys")
    ]
    findings.shares = (
        max((built.shares[0] for built in served), default=0),
        max((built.shares[1] for built in served), default=0),
    )
    tables = [part.table for part in parts if part.kind == "addresses"]
    findings.sizes = sum(x.sizes[0] for x in served), sum(x.sizes[1] for x in served)
    if settings.use != "allowlist":
        findings.remarks += private_space(lambda block: any(x.touches(block) for x in tables))
    if findings.left_out and len(tables) == len(parts) and not any(findings.sizes):
        findings.remarks.append(f"every row is left out: {', '.join(findings.left_out)}")
    specials = [reader.specials for reader in readers.values()]
    return CompiledList(
        (*parts, *(listings.expiries() if listings else ())),
        sum(one.builder.entries for one in datasets) + (listings.entries if listings else 0),
        modified,
        tuple(sorted({code for built in served for code in built.codes})),
        next((one.soa for one in specials if one.soa), None),
        next((one.nameservers for one in specials if one.nameservers), ()),
        # An allowlist that is out of date is still better than none.
        min(
            (x.expires for x in specials if x.expires and settings.use != "allowlist"), default=None
        ),
        {"findings": asdict(findings)},
    )


def findings_of(compiled: CompiledList) -> Findings:
    return Findings(**compiled.notes["findings"])


def private_space(touches: Callable[[Network], bool]) -> list[str]:
    """A warning, if a list has anything in private space."""
    covered = [str(block) for block in PRIVATE if touches(block)]
    if not covered:
        return []
    return [f"private addresses are listed, in {', '.join(covered)}: allow those that are yours"]
