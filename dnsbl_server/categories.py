"""Why a mail server refused a client, and what the public is told when that brings a ban."""

from typing import NamedTuple

# Abuse.
RELAY = "relay"  # it tried to send through us to a third party
SPAM = "spam"  # a content filter refused the message as spam or malware, with 5xx or 4.7.1
TRAP = "trap"
BLOCKLIST = "blocklist"  # a third party lists it
HARVESTING = "harvesting"  # no single line shows this: it is many unknown recipients
PROTOCOL = "protocol"  # it spoke before the greeting, or not in SMTP
LOGIN = "login"  # a wrong password
PATTERN = "pattern"  # one of the operator's own patterns

# What honest senders are refused for too.
UNKNOWN_RECIPIENT = "unknown-recipient"
NAME_CHECK = "name-check"  # of the HELO name, the reverse name or the sender's domain
POLICY = "policy"  # an access table, SPF, DMARC, a header or body check
LIMIT = "limit"  # of message size, mailbox or rate
GREYLISTING = "greylisting"
OUR_FAULT = "our-fault"
OWN_LIST = "own-list"  # this list caused the rejection
IGNORED = "ignored"  # by the setting ignore_replies
UNKNOWN = "unknown"  # no rule knows the reply

# Not rejections.
ACCEPTED = "accepted"
TAGGED = "tagged"  # a message that was reported as accepted, and that a filter then marked as spam

ABUSE = (RELAY, SPAM, TRAP, BLOCKLIST, HARVESTING, PROTOCOL, LOGIN, PATTERN)
REJECTIONS = (
    *ABUSE,
    *(UNKNOWN_RECIPIENT, NAME_CHECK, POLICY, LIMIT, GREYLISTING, OUR_FAULT, OWN_LIST, IGNORED),
    UNKNOWN,
)


class Wording(NamedTuple):
    reason: str  # starts the TXT record
    advice: str  # for whoever runs the listed server


_INFECTED = "Look for a stolen password, an infected machine behind it, or an abused web form."
WORDING = {
    RELAY: Wording(
        "This address tried to relay mail through our servers",
        "It offered us mail for domains that are not ours. Check its relay host setting."
        f" {_INFECTED}",
    ),
    SPAM: Wording(
        "This address sent spam",
        f"{_INFECTED} If it forwards mail, filter that mail first.",
    ),
    TRAP: Wording(
        "This address sent mail to a spam trap",
        "It wrote to an address that never asked for mail. Send only to people who have"
        " confirmed their subscription.",
    ),
    BLOCKLIST: Wording(
        "This address is on another blocklist that our servers use",
        "The first rejection in your log names that list. Have it removed there first.",
    ),
    HARVESTING: Wording(
        "This address tried many mailboxes that do not exist",
        f"Take addresses that bounce off your mailing lists. {_INFECTED}",
    ),
    PROTOCOL: Wording(
        "This address broke the SMTP protocol",
        "It spoke before our greeting, or sent something other than SMTP. Look for a scanner, an"
        " infected machine or an open proxy.",
    ),
    LOGIN: Wording(
        "This address gave a wrong password",
        "Look for a mail program that still has an old password, or for an infected machine.",
    ),
    PATTERN: Wording("This address abused a mail server", _INFECTED),
    UNKNOWN_RECIPIENT: Wording(
        "This address wrote to a mailbox that does not exist",
        "Check the recipient's address, and take addresses that bounce off your mailing lists.",
    ),
    NAME_CHECK: Wording(
        "This address gave a host or sender name that does not resolve",
        "Its HELO name, its reverse name and the sender's domain must all exist in DNS.",
    ),
    POLICY: Wording(
        "This address sent mail that our access rules refuse",
        "The first rejection in your log names the rule. Check your SPF record too.",
    ),
    LIMIT: Wording("This address went over a limit of our servers", "Send more slowly."),
    OWN_LIST: Wording(
        "This address kept sending while it was listed",
        "Stop sending to us until the listing has ended.",
    ),
    UNKNOWN: Wording(
        "This address broke a rule of our mail servers",
        "The first rejection in your log gives our server's own words.",
    ),
}


def reason_for(category: str) -> str:
    return WORDING.get(category, WORDING[UNKNOWN]).reason


def advice_for(reason: str) -> str:
    """The advice that fits a listing's public reason; empty if a person wrote the reason."""
    return next((one.advice for one in WORDING.values() if reason.startswith(one.reason)), "")
