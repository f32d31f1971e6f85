"""Prints the package's copyright file: the version and licence of everything installed here."""

import re
from importlib.metadata import Distribution, distributions

_LICENCE_FILE = re.compile(r"\.dist-info/(licenses/|LICEN[CS]E|COPYING|NOTICE)")
_INTRODUCTION = """\
This package holds dnsbl-server and, in /usr/lib/dnsbl-server, the Python
libraries that it uses. They are unchanged, and `pip download --no-binary :all:
NAME==VERSION` gives the source of each. pytricia is under the GNU LGPL, version
3 or later; it is a separate module, which you may replace.
"""
# Debian has these on every system. Each is known by its title.
_COMMON = {
    "Apache-2.0": r"Apache License\s+Version 2\.0",
    "GPL-3": r"GNU GENERAL PUBLIC LICENSE\s+Version 3",
    "LGPL-3": r"GNU LESSER GENERAL PUBLIC LICENSE\s+Version 3",
}


def shortened(text: str) -> str:
    for name, title in _COMMON.items():
        if (found := re.search(title, text)) and found.start() < 200:  # after a copyright line
            return f"{text[: found.start()].strip()}\nSee /usr/share/common-licenses/{name}.\n"
    return text


def notice(one: Distribution) -> str:
    about = one.metadata
    texts = [
        shortened(file.read_text(encoding="utf-8"))
        for file in one.files or ()
        if _LICENCE_FILE.search(str(file))
    ]
    named = about.get("License-Expression") or about.get("License") or "see its source"
    authors = about.get("Author") or about.get("Author-email") or "its authors"
    body = "\n".join(texts) or f"Copyright {authors}. Licence: {named}"
    return f"{'=' * 79}\n{one.name} {one.version}\n\n{body.strip()}\n"


if __name__ == "__main__":
    installed = sorted(distributions(), key=lambda one: (one.name != "dnsbl-server", one.name))
    print(_INTRODUCTION, *map(notice, installed), sep="\n")
