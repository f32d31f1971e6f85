"""What a primary may send, sound or not."""

from contextlib import suppress

import dns.message
import dns.rrset
import dns.tsig
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsbl_server.names import to_wire
from dnsbl_server.records import MX, A, Record, Soa
from dnsbl_server.transfers import tsig, wire
from dnsbl_server.transfers.incoming import OutOfStepError, Transfer, TransferError
from tests.support.nameservers import KEY, transfer_query
from tests.support.site import ZONE

ORIGIN, NOW = to_wire(ZONE), 1_800_000_000
CODE = Record(A, 60, bytes([127, 0, 0, 2]))


def soa(serial):
    return Soa(60, b"", b"", serial, 1, 1, 1, 1).record()


def received(held, *items):
    """A number stands for an SOA, and a text for a name with an A."""
    transfer = Transfer(ORIGIN, held and soa(held), 3)
    transfer.take(
        wire.WireRecord(ORIGIN, 1, soa(item))
        if isinstance(item, int)
        else wire.WireRecord(
            to_wire(item[:-1] if item.endswith(".") else f"{item}.{ZONE}"), 1, CODE
        )
        for item in items
    )
    return transfer


def test_the_steps_of_an_ixfr_apply_in_order():
    transfer = received(2**32 - 1, 3, 2**32 - 1, "a", 2, "b", "c", 2, "b", 3, "a", 3)
    a, b, c = map(to_wire, "abc")
    held = {b"": [soa(2**32 - 1)], a: [CODE], b: [], c: []}
    assert transfer.is_complete
    assert transfer.applied_to(held) == {b"": (soa(3),), a: (CODE,), b: (), c: (CODE,)}


@pytest.mark.parametrize("held", [None, 1])
def test_a_whole_zone_may_answer_either_question(held):
    assert received(held, 3, "a", 3).whole == {b"": (soa(3),), to_wire("a"): (CODE,)}
    assert not received(held, 3, "a").is_complete


@pytest.mark.parametrize(
    ("items", "error", "message"),
    [
        (["a"], TransferError, "does not begin with the SOA"),
        ([3, "a", 4], TransferError, "ends with another serial"),
        ([3, "a", 3, "b"], TransferError, "follow the closing SOA"),
        ([3, "a.other.test."], TransferError, "outside the zone"),
        ([3, *"abcd"], TransferError, "over 3 names"),
        ([3, 2, "a", 3, 3], OutOfStepError, "starts at serial 2, not at 1"),
        ([3, 1, 2, 3], OutOfStepError, "starts at serial 3, not at 2"),
    ],
)
def test_an_unsound_transfer_is_refused(items, error, message):
    with pytest.raises(error, match=message):
        received(1, *items)


@pytest.mark.parametrize(("kind", "taken"), [(65280, True), (10, True), (A, False), (MX, False)])
def test_a_record_may_be_empty_if_its_type_allows(kind, taken):
    transfer, empty = Transfer(ORIGIN, None, 3), Record(kind, 60, b"")
    records = [wire.WireRecord(ORIGIN, 1, record) for record in (soa(1), empty, soa(1))]
    if taken:
        transfer.take(records)
        assert empty in transfer.whole[b""]
    else:
        with pytest.raises(TransferError, match="malformed"):
            transfer.take(records)


def test_serial_arithmetic():
    assert wire.is_after(0, 2**32 - 1)
    assert not wire.is_after(2**31, 0)
    assert not wire.is_after(0, 2**31)
    assert wire.latest(2**32 - 5, 3, 2**32 - 1) == 3


def signed_reply():
    query = transfer_query()
    query.id = 1
    query.to_wire()
    reply = dns.message.make_response(query)
    reply.answer = [
        dns.rrset.from_text(f"Mail.{ZONE}.", 60, "IN", "MX", f"1 mx.{ZONE}."),
        dns.rrset.from_text(f"mx.{ZONE}.", 60, "IN", "TXT", "two strings"),
    ]
    return reply.to_wire()


def test_compressed_names_are_read_whole():
    mail, text = wire.parse(signed_reply()).answer
    assert mail == (b"\4mail" + ORIGIN, 1, Record(MX, 60, b"\0\1\2mx" + ORIGIN + b"\0"))
    assert text.owner == b"\2mx" + ORIGIN


@given(
    st.lists(st.tuples(st.integers(2, 150), st.integers(0, 255)), max_size=3), st.integers(0, 200)
)
def test_a_garbled_message_is_malformed_or_fails_its_signature(edits, length):
    packet = bytearray(signed_reply())
    for position, value in edits:
        packet[position] = value
    with suppress(wire.MalformedError):
        message = wire.parse(bytes(packet if edits else packet[:length]))
        assert not message.signature or tsig.judge(message, {"secondary": KEY}.get, NOW).error


class TestReplies:
    packet = wire.request(1, 0, ORIGIN, 252)

    @pytest.fixture
    def ends(self):
        asker = tsig.Signer(KEY)
        asker.sign(self.packet, NOW)
        return tsig.Signer(KEY, asker.mac), tsig.Verifier(asker)

    def test_the_first_must_be_signed(self, ends):
        with pytest.raises(tsig.SignatureError, match="is not signed"):
            ends[1].check(wire.parse(self.packet), NOW)

    def test_the_last_must_be_signed_and_covers_those_before_it(self, ends):
        signer, verifier = ends
        verifier.check(wire.parse(signer.sign(self.packet, NOW)), NOW)
        verifier.check(wire.parse(self.packet), NOW)
        with pytest.raises(tsig.SignatureError, match="last message is not signed"):
            verifier.check_end()
        with pytest.raises(tsig.SignatureError, match="signature is not that of the key"):
            verifier.check(wire.parse(signer.sign(self.packet, NOW)), NOW)

    def test_one_to_another_request_is_refused(self, ends):
        with pytest.raises(tsig.SignatureError, match="signature is not that of the key"):
            ends[1].check(wire.parse(tsig.Signer(KEY, bytes(32)).sign(self.packet, NOW)), NOW)

    def test_an_old_one_is_refused(self, ends):
        with pytest.raises(tsig.SignatureError, match="clocks differ by 301 s"):
            ends[1].check(wire.parse(ends[0].sign(self.packet, NOW)), NOW + 301)
