"""The table of list formats. A format is one module in formats/ and one row here.

The module has `read(lines, context)`, which yields entries. If the row says so it also has
`claims(head)`, which recognises a file by its first lines, and `write(entries)`.
Rows name their modules and do not import them: every command reads this table, and few read a list.
"""

from typing import NamedTuple


class ListFormat(NamedTuple):
    module: str
    reader: str = "read"
    is_detected: bool = True  # by `claims`, which are asked in the order of the table
    is_written: bool = False  # by `write`, for `dnsbl export`
    is_scanned: bool = False  # native/scan/ takes its common lines
    is_zone: bool = False  # so it lists its own test entries (RFC 5782)
    has_several_answers: bool = False  # for one target; otherwise its first entry counts
    has_expiries: bool = False
    has_columns: bool = False  # for `columns`, `where` and `at_least`
    has_groups: bool = False  # for `rows`
    has_long_lines: bool = False  # so `read` gets the text in pieces that may end anywhere


LIST_FORMATS = {
    "plain": ListFormat("plain", is_detected=False, is_written=True, is_scanned=True),
    "rspamd": ListFormat("plain", "read_map", is_detected=False, is_scanned=True),
    "json": ListFormat(
        "json_list",
        is_written=True,
        has_expiries=True,
        has_columns=True,
        has_groups=True,
        has_long_lines=True,
    ),
    "ldif": ListFormat("ldif_zone", "read_list", is_zone=True),
    "bind": ListFormat("bind_list", is_zone=True, has_several_answers=True),
    "adblock": ListFormat("adblock"),
    "ipset": ListFormat("ipset", has_groups=True),
    "hosts": ListFormat("hosts"),
    "csv": ListFormat("csv_list", is_written=True, has_expiries=True, has_columns=True),
}
# rbldnsd's, which lists/datasets.py reads.
DATASET_TYPES = (
    *("ip4set", "ip4tset", "ip4trie", "ip6trie", "ip6tset"),
    *("dnset", "generic", "combined", "acl", "dnhash", "aclkey"),
)
NO_ADDRESSES = ("dnset", "dnhash", "generic", "acl", "aclkey")  # of no use to `import`
FORMATS = ("auto", *LIST_FORMATS, *DATASET_TYPES)
