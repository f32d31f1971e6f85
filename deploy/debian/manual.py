"""Writes the manual pages and shell completions from the commands themselves.

usage: manual.py SHARE, where SHARE stands for /usr/share.
"""

import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import typer

from dnsbl_server import __version__
from dnsbl_server.cli import build_app
from dnsbl_server.dropin.options import NAME, USAGE

COMPLETIONS = {
    "bash": "bash-completion/completions/dnsbl",
    "fish": "fish/vendor_completions.d/dnsbl.fish",
    "zsh": "zsh/vendor-completions/_dnsbl",
}
MANUAL = "The manual is in /usr/share/doc/dnsbl-server/docs."
FILES = [
    (
        "/etc/dnsbl/dnsbl.toml",
        "The configuration, if -c, $DNSBL_CONFIG and ./dnsbl.toml give none.",
    ),
    ("/var/lib/dnsbl", "The database and its cache."),
]
STATUSES = [("0", "It was done."), ("1", "It failed."), ("2", "The command line is wrong.")]


def roff(text: str) -> str:
    escaped = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    return re.sub(r"^\.", r"\\&.", escaped.replace("`", r"\(ga"), flags=re.MULTILINE)


def paragraphs(text: str) -> str:
    """A paragraph that starts with \\b keeps its lines, as it does in --help."""
    return "\n.PP\n".join(
        f".nf\n{roff(part[1:].strip(chr(10)))}\n.fi" if part[:1] == "\b" else roff(part.strip())
        for part in text.strip().split("\n\n")
    )


def table(rows: list[tuple[str, str]]) -> str:
    return "\n".join(f".TP\n\\fB{roff(term)}\\fR\n{roff(text)}" for term, text in rows)


def page(name: str, summary: str, sections: dict[str, str]) -> str:
    built = time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH", time.time())))
    head = f'.TH {name.upper()} 1 {time.strftime("%Y-%m-%d", built)} "dnsbl-server {__version__}"'
    sections = {"NAME": f"{name} \\- {roff(summary.rstrip('.'))}", **sections}
    parts = [f".SH {title}\n{text}" for title, text in sections.items() if text]
    return "\n".join([head, ".ad l", ".nh", *parts, ""])


def pages_of(command: Any, words: list[str], parent: Any = None) -> dict[str, str]:
    """The pages of a command and of those under it, by name."""
    context = command.context_class(
        command, info_name=words[-1], parent=parent, **command.context_settings
    )
    below = {n: one for n, one in getattr(command, "commands", {}).items() if not one.hidden}
    records = [(one, one.get_help_record(context)) for one in command.get_params(context)]
    name, is_top = "-".join(words), parent is None
    related = [f"{name}-{word}(1)" for word in below] if is_top else ["dnsbl(1)"]
    usage = " ".join(command.collect_usage_pieces(context))
    sections = {
        "SYNOPSIS": f"\\fB{roff(' '.join(words))}\\fR {roff(usage)}",
        "DESCRIPTION": paragraphs(f"{command.help}\n\n{command.epilog or ''}"),
        "ARGUMENTS": table(
            [row for one, row in records if row and one.param_type_name != "option"]
        ),
        "OPTIONS": table([row for one, row in records if row and one.param_type_name == "option"]),
        "COMMANDS": table([(word, one.get_short_help_str(200)) for word, one in below.items()]),
        "EXIT STATUS": table(STATUSES if is_top else []),
        "FILES": table(FILES if is_top else []),
        "SEE ALSO": paragraphs(f"{', '.join(related)}\n\n{MANUAL}"),
    }
    found = {name: page(name, command.get_short_help_str(200), sections)}
    for word, one in below.items():
        found |= pages_of(one, [*words, word], context)
    return found


def dropin_page() -> str:
    title, _, rest = USAGE.partition("\n")
    sections = {
        "DESCRIPTION": f".nf\n{roff(rest.strip())}\n.fi",
        "SEE ALSO": paragraphs(f"dnsbl(1)\n\n{MANUAL}"),
    }
    return page(NAME, title.partition(": ")[2], sections)


def completion(shell: str) -> str:
    script = subprocess.run(
        [Path(sys.executable).with_name("dnsbl")],
        env={**os.environ, "_DNSBL_COMPLETE": f"source_{shell}"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout.lstrip()  # zsh ignores the file unless its very first line is #compdef
    # zsh runs the file in answer to the first Tab, which would otherwise only define the function.
    return f"{script}_dnsbl_completion\n" if shell == "zsh" else script


def main(share: Path) -> None:
    pages = pages_of(typer.main.get_command(build_app()), ["dnsbl"]) | {NAME: dropin_page()}
    files = {f"man/man1/{name}.1": text for name, text in pages.items()}
    files |= {path: completion(shell) for shell, path in COMPLETIONS.items()}
    for path, text in files.items():
        (share / path).parent.mkdir(parents=True, exist_ok=True)
        (share / path).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
