import re
from pathlib import Path

import dnsbl_server


def test_no_pattern_has_a_possessive_group():
    """Python 3.11.2, which Debian 12 has, keeps what a failed iteration of one has consumed:
    `(?:ab?c)*+` matches all of `aca` there. Write the atomic group `(?>(?:ab?c)*)` instead."""
    possessive = re.compile(r"(?<!\\)\)(?:[?*+]|\{+[0-9,]+\}+)\+")
    found = [
        f"{path}:{number}"
        for path in Path(dnsbl_server.__file__).parent.rglob("*.py")
        for number, line in enumerate(path.read_text().splitlines(), 1)
        if possessive.search(line) and not line.lstrip().startswith("#")
    ]
    assert found == []
