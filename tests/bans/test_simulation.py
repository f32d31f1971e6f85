"""`dnsbl simulate`."""

import gzip
import json

import pytest

from dnsbl_server.times import DAY, HOUR, MINUTE
from tests.support.maillines import accepted, reject, spam

T = 1_700_000_000
LIST, BOT = "198.51.100.1", "192.0.2.1"


@pytest.fixture
def bare(site):
    """A directory with a log in two parts, and no configuration."""
    site.config.unlink()
    older = [accepted(LIST, T + n, name="lists.example.net") for n in range(3)]
    newer = [spam(LIST, T + HOUR, name="lists.example.net")]
    newer += [accepted(LIST, T + HOUR + n * MINUTE, name="lists.example.net") for n in (1, 2)]
    newer += [accepted(LIST, T + 3 * HOUR, name="lists.example.net")]
    newer += [reject(BOT, T + DAY + n * 2 * HOUR, to=f"{n}@example.org") for n in range(3)]
    newer += [reject("203.0.113.1", T + 2 * DAY, reply="554 5.7.1 Not on a \x1b[2J Tuesday")]
    site.write("mail.log.1.gz", gzip.compress("".join(older).encode()))
    site.write("mail.log", "".join(newer))
    return site


def test_it_says_what_each_profile_would_have_done(bare):
    report = bare.json("simulate", "mail.log", "mail.log.1.gz")
    assert (report["accepted"], report["categories"]) == (6, {"relay": 3, "spam": 1, "unknown": 1})
    figures = {name: (one["refused"], one["preempted"]) for name, one in report["profiles"].items()}
    # Under classic the two refusals lengthen the ban, and so cost the third message too.
    assert figures == {"balanced": (0, 2), "cautious": (2, 1), "classic": (3, 1)}
    assert report["profiles"]["classic"]["refused_from"] == [
        {"name": "lists.example.net", "address": LIST, "messages": 3}
    ]
    (ban,) = report["profiles"]["balanced"]["top_bans"]
    assert (ban["target"], ban["category"], ban["preempted"]) == (BOT, "relay", 2)
    assert [one["count"] for one in report["unknown_replies"]] == [1]
    assert sorted(path.name for path in bare.directory.iterdir()) == ["mail.log", "mail.log.1.gz"]


def test_the_report_fits_one_screen_and_comes_from_a_pipe_too(bare):
    text = bare.run("simulate", "-", input=(bare.directory / "mail.log").read_text()).stdout
    assert "lists.example.net (3)" in text and "tuesday" in text.lower() and "\x1b" not in text
    assert len(text.splitlines()) <= 22 and max(map(len, text.splitlines())) <= 80


def test_it_uses_the_sites_allowlist_and_changes_nothing(bare):
    bare.configure()
    bare.run("allow", LIST)
    result = bare.run("simulate", "mail.log", "--profile", "classic", "--json")
    assert json.loads(result.stdout)["profiles"]["classic"]["refused"] == 0
    assert str(bare.config) in result.stderr and bare.json("list") == []


def test_what_is_no_mail_log_is_an_error(bare):
    bare.write("notes.txt", "nothing to see\n")
    assert "none of 1 line" in bare.run("simulate", "notes.txt", status=1).stderr
    assert "missing.log" in bare.run("simulate", "missing.log", status=1).stderr


def test_logs_that_overlap_are_merged_and_their_common_lines_count_once(bare):
    first = [reject(BOT, T), reject(BOT, T + 2 * DAY, to="other@example.org")]
    bare.write("mx1.log", "".join(first))
    bare.write("reject.log", "".join(first))
    bare.write("mx2.log", "".join(accepted(BOT, T + n * HOUR) for n in range(1, 6)))
    report = bare.json("simulate", "mx1.log", "mx2.log", "reject.log", "--profile", "balanced")
    assert (report["rejections"], report["profiles"]["balanced"]["refused"]) == (2, 5)
