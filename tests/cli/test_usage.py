"""What people type before they have read the manual."""

import os
import re
import sys
from pathlib import Path

import pytest

from dnsbl_server import cli
from dnsbl_server.targets import unbracketed
from tests.support.admins import active


@pytest.mark.parametrize(("word", "hint"), [("ban", "dnsbl report"), ("unban", "dnsbl delist")])
def test_another_tools_word_gets_a_hint_and_changes_nothing(site, word, hint):
    assert hint in site.run(word, "192.0.2.1", status=2).stderr
    assert not site.database.exists()


def test_help_is_a_command(site):
    assert "--install-completion" in site.run("help").stdout
    assert "--permanent" in site.run("-c", site.config, "help", "report").stdout


def test_the_manual_has_every_command():
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()
    rows = " ".join(re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE))
    assert [
        name for names in cli.MODULES.values() for name in names if f"`{name}" not in rows
    ] == []


@pytest.mark.parametrize(
    ("pasted", "meant"),
    [
        ("[192.0.2.1]", "192.0.2.1"),
        ("unknown[192.0.2.1]:", "192.0.2.1"),
        ("mx.example.net [192.0.2.1],", "192.0.2.1"),
        ("[192.0.2.1]:41822", "192.0.2.1"),
        ("[IPv6:2001:DB8::1]", "2001:DB8::1"),
        ("[192.0.2.1] [192.0.2.2]", None),
        ("[192.0.2.0]/24", None),
        ("192.0.2.1]", None),
    ],
)
def test_an_address_is_taken_out_of_its_brackets(pasted, meant):
    assert unbracketed(pasted) == (meant or pasted)


def test_a_bare_number_is_still_seconds_and_brings_a_warning(site):
    said = site.run("report", "[192.0.2.1]", "-i", "x[192.0.2.2]", "--for", "3000").stderr
    assert "--for 3000 means 3000 seconds" in said
    assert [ban.expires - ban.since for ban in active(site).values()] == [3000, 3000]
    assert "warning" not in site.run("allow", "192.0.2.3", "--for", "30s").stderr


@pytest.mark.parametrize(("account", "advised"), [(1000, True), (0, False)])
def test_a_refusal_by_the_system_suggests_sudo(site, monkeypatch, capsys, account, advised):
    def refuse(path, *_, **__):
        raise PermissionError(13, os.strerror(13), str(path))

    monkeypatch.setattr(sys, "argv", ["dnsbl", "list", "-c", str(site.config)])
    monkeypatch.setattr(os, "geteuid", lambda: account)
    monkeypatch.setattr(cli.gc, "freeze", lambda: None)
    cli.build_app("list")  # imports may still read their files
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "open", refuse)
        cli.main()
    said = capsys.readouterr().err
    assert "Permission denied" in said and ("sudo" in said) == advised


def test_the_shell_completes_commands_and_options(site):
    def complete(words):
        asked = {"COMP_WORDS": words, "COMP_CWORD": str(len(words.split()) - 1)}
        return site.run(
            env=os.environ | asked | {"_DNSBL_COMPLETE": "complete_bash"}
        ).stdout.split()

    assert complete("dnsbl expl") == ["explain"]
    assert complete("dnsbl list --perm") == ["--permanent"]
