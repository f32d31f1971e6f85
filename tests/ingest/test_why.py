"""No line is passed over in silence."""

import gzip
import json
import time

from dnsbl_server.times import DAY
from tests.support.maillines import counts, milter, postfix, reject

T = int(time.time()) - 60
A, B = "192.0.2.1", "198.51.100.2"
LOG = (
    "GET / HTTP/1.1\n"
    + postfix(f"connect from unknown[{A}]", T)
    + reject("10.0.0.1", T)
    + reject(A, T, helo="\x1b[2J") * 2
    + milter(B, "5.7.1 Go away", T)
    + postfix("NOQUEUE: reject: RCPT from somewhere new", T)
)


def test_each_lines_fate_as_json(site):
    printed = site.run("monitor", "--dry-run", "--why", "--json", "-i", "-", input=LOG).stdout
    fates = [json.loads(line) for line in printed.splitlines()]
    assert [fate["number"] for fate in fates] == [1, 2, 3, 4, 5, 6, 7]
    assert [bool(fate["parser"]) for fate in fates] == [False] + [True] * 6
    assert [bool(fate["reason"]) for fate in fates] == [True, True] + [False] * 4 + [True]
    private, first, second, unknown = (one for fate in fates for one in fate["observations"])
    assert not private["counted"] and "private" in private["reason"]
    assert (first["address"], first["category"], first["counted"]) == (A, "relay", True)
    assert first["bans"][0]["expires"] < second["bans"][0]["expires"]
    assert (unknown["category"], unknown["counted"]) == ("unknown", False)
    assert not site.database.exists()

    table, setting = unknown["setting"].split(" ", 1)
    site.configure(f"{table}\n{setting}")
    offences = site.run("monitor", "--dry-run", "--json", "-i", "-", input=LOG).stdout.splitlines()
    assert [json.loads(line)["category"] for line in offences] == ["relay", "relay", "spam"]


def test_each_lines_fate_in_words_and_the_totals(site):
    result = site.run("monitor", "--dry-run", "--why", "-i", site.write("mail.log", LOG).name)
    assert "mail.log:7: " in result.stdout and "\x1b" not in result.stdout
    assert f"{A}, relay: COUNTED as infraction 2" in result.stdout
    assert "2 offences counted, 2 passed over" in result.stderr
    assert result.stderr.count("1 passed over: ") == 2


def test_an_ordinary_import_shows_what_it_could_not_read(site):
    summary = site.run("monitor", "-i", "-", input=LOG).stderr
    assert "71% from mail servers" in summary
    assert "1 NOT READ" in summary and "somewhere new" in summary
    assert "To count it: [ingest.replies]" in summary
    site.run("monitor", "--why", "-i", "-", input=LOG, status=2)
    assert "put -i before it" in site.run("monitor", "mail.log", status=2).stderr


def test_several_logs_are_read_oldest_first(site):
    site.write("mail.log", reject(A, T))
    site.write("mail.log.1", "a title\n" + reject(A, T - DAY))
    site.write("mail.log.10.gz", gzip.compress(reject(A, T - 10 * DAY).encode()))
    site.write("mail.log.2", reject(A, T - 2 * DAY))
    for words in (["mail.log", "mail.log.1", "mail.log.10.gz", "mail.log.2"], ["mail.log*"]):
        printed = site.run("monitor", "--dry-run", "--json", "-i", *words).stdout
        names = [json.loads(line)["source"].rpartition("/")[2] for line in printed.splitlines()]
        assert names == ["mail.log.10.gz", "mail.log.2", "mail.log.1", "mail.log"]
    site.run("monitor", "-i", "mail.log", "missing.log", status=1)
    assert counts(site) == {}
