"""What any command does when its output cannot be written as it is."""

import os
import subprocess

from tests.support.site import DNSBL


def test_a_reader_that_stops_early_causes_no_complaint(site):
    site.write("many.txt", "".join(f"198.18.{n >> 8}.{n & 255}\n" for n in range(10_000)))
    site.run("import", "many.txt")
    for command in ("list", "audit --csv"):
        pipeline = f"{DNSBL} {command} | head -1"
        result = subprocess.run(pipeline, shell=True, cwd=site.directory, capture_output=True)
        assert (result.stdout.count(b"\n"), result.stderr) == (1, b"")


def test_text_that_the_terminal_cannot_show_is_escaped(site):
    site.run("report", "192.0.2.1", "--reason", "M\xfcll\x1b[2J")
    shown = site.run("list", env={**os.environ, "PYTHONIOENCODING": "ascii"}).stdout
    assert r"M\xfcll?[2J" in shown
