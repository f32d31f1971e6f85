import gzip
import json
import resource
import time
from pathlib import Path

import pytest

from dnsbl_server.errors import DnsblError
from dnsbl_server.ingest import streams
from dnsbl_server.times import DAY, HOUR, format_instant
from tests.support.maillines import Desk, counts, reject

T = int(time.time()) - 60
A = "192.0.2.1"


def lines_of(data, piece=streams.BLOCK_BYTES):
    pieces = (data[start : start + piece] for start in range(0, len(data), piece))
    return b"".join(streams.whole_lines(Path("log"), lambda _: next(pieces, b"")))


def test_the_same_log_again_adds_nothing_and_identical_lines_each_count(site):
    text = reject(A, T) + reject("2001:DB8:0::1", T + 1) + reject(A, T)
    printed = site.run("monitor", "-i", site.write("mail.log", text), "--json").stdout.splitlines()
    assert [(json.loads(line)["address"], json.loads(line)["time"]) for line in printed] == [
        (A, format_instant(T)),
        ("2001:db8::1", format_instant(T + 1)),
        (A, format_instant(T)),
    ]
    site.run("monitor", "-i", site.write("other.gz", gzip.compress(text.encode())))
    assert counts(site) == {A: 2, "2001:db8::/64": 1}
    site.run("monitor", "-i", "-", input=text + reject(A, T))
    newest, oldest = site.json("list")
    assert (newest["target"], newest["kind"]) == ("2001:db8::/64", "address")
    assert (oldest["infractions"], oldest["expires"]) == (3, format_instant(T + 19 * HOUR))


def test_a_long_log_is_parsed_by_a_second_process_and_can_be_finished_after_a_failure(site):
    packed = gzip.compress("".join(reject(A, T - n % 50) for n in range(9000)).encode(), 0)
    cut = site.run("monitor", "-i", site.write("cut.gz", packed[:-100_000]), status=1)
    assert "cut short" in cut.stderr and 0 < counts(site)[A] < 9000
    site.run("monitor", "-i", site.write("whole.gz", packed))
    assert counts(site) == {A: 9000}


def test_identical_lines_are_told_apart_across_batches(site):
    line = [reject(A, T)]
    assert [len(Desk(site).feed(*[line] * n)) for n in (2, 2, 3, 1)] == [2, 0, 1, 0]


def test_an_old_log_counts_without_banning(site):
    Desk(site).feed(
        [reject(A, T - 30 * DAY)] * 3 + [reject("192.0.2.2", T), reject("192.0.2.3", T - 1)]
    )
    assert [ban["target"] for ban in site.json("list", "-l", "1")] == ["192.0.2.2"]
    assert [ban["active"] for ban in site.json("list", "--all")] == [True, True, False]
    assert "a permanent ban for 192.0.2.1" in site.json("explain", A)["next_offence"]


def test_a_dry_run_says_what_and_why_and_changes_nothing(site):
    log = site.write("mail.log", reject(A, T) * 4 + reject("192.0.2.2", T))
    classic = site.run("monitor", "--dry-run", "-i", log)
    assert "Relay access denied" in classic.stdout and f"{A}: a permanent ban" in classic.stdout
    assert not site.database.exists()
    Desk(site).report("192.0.2.2", None, into="allow")
    cautious = site.run("monitor", "--dry-run", "--profile", "cautious", "--json", "-i", log)
    assert [json.loads(line)["address"] for line in cautious.stdout.splitlines()] == [A]
    assert counts(site) == {}


def test_explain_tells_the_chain_and_keeps_a_logs_escapes_off_the_terminal(site):
    site.write("t.dat", "192.0.2.0/25 64500\n")
    site.configure('[routing]\ntable = "t.dat"')
    Desk(site).feed(
        [reject(f"192.0.2.{n}", T, helo="\x1b[2J") for n in (1, 2, 3) for _ in range(4)]
    )
    text = site.run("explain", A).stdout
    wanted = ["is listed", "by monitor", "Relay access", "Prefix 192.0.2.0/25: 3", "AS AS64500"]
    assert all(part in text for part in wanted) and "\x1b" not in text
    bystander = site.json("explain", "192.0.2.99")
    assert bystander["zones"][0]["answers"][0]["code"] == "127.0.0.3"
    assert [link["target"] for link in bystander["chain"]] == [
        "192.0.2.99",
        "192.0.2.0/25",
        "AS64500",
    ]


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: gzip.compress(text[:3].encode()) + gzip.compress(text[3:].encode()) + bytes(9),
        lambda text: text.encode()[:-1],
    ],
)
@pytest.mark.parametrize("piece", [8, 1000])
def test_logs_as_people_save_them(encode, piece):
    assert lines_of(encode("one\ntwo\nthree\n"), piece) == b"one\ntwo\nthree\n"


def test_any_bytes_and_an_enormous_line_cost_no_other_line(site):
    junk = bytes(range(256)) * 9 + b"\n" + b"x" * 3_000_000 + b"\n" + bytes(600_000)
    line = reject(A, T, helo="caf\xe9").replace("\n", "\r\n").encode("latin-1")
    result = site.run("monitor", "-i", site.write("mail.log", b"\xef\xbb\xbf" + line + junk + line))
    assert "skipping a line" in result.stderr
    assert counts(site) == {A: 2}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(b"line\n" * 99, mtime=0)[:-9], "cut short"),
        (b"\xfd7zXZ\0\0\0", "the xz data"),
    ],
)
def test_unreadable_packing_is_named(data, message):
    with pytest.raises(DnsblError, match=message):
        lines_of(data)


@pytest.mark.parametrize("filling", [b"x", b"\n", b"\0"])
def test_a_gzip_bomb_is_refused_under_a_memory_cap(site, filling):
    bomb = site.write("bomb.gz", gzip.compress(filling * 2**22) * 2500)

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (200 * 2**20,) * 2)

    assert "bomb.gz" in site.run("monitor", "-i", bomb, status=1, preexec_fn=cap).stderr


def test_a_log_that_is_missing_or_not_understood_is_said_to_be(site):
    assert "nowhere: No such file" in site.run("monitor", "-i", "nowhere", status=1).stderr
    result = site.run("monitor", "-i", "-", input="GET / HTTP/1.1\n" * 200)
    assert "warning: -: none of 200 lines" in result.stderr


def test_each_of_several_logs_is_imported(site):
    site.write("a.log", reject("192.0.2.1"))
    site.write("b.log", reject("2001:470:1::5"))
    summary = site.run("monitor", "-i", "a.log", "-i", "b.log").stderr
    assert "a.log: 1 line, 100% from mail servers; 1 offence counted" in summary
    assert counts(site) == {"192.0.2.1": 1, "2001:470:1::/64": 1}
