"""`erase`: removes what is held about one mail or IP address, apart from the list itself."""

import re
import shutil
from collections.abc import Iterator
from typing import NamedTuple

from dnsbl_server.admin import rules
from dnsbl_server.admin.retention import wipe
from dnsbl_server.config import Config
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.escalation.policy import policy_of
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.model import Author
from dnsbl_server.store import Store, erasing, listings, open_store, retention, senders
from dnsbl_server.store.database import Row
from dnsbl_server.store.erasing import Column, Mention
from dnsbl_server.store.retention import ERASED, ROWS_PER_STEP
from dnsbl_server.targets import Network
from dnsbl_server.text import quoted

MAX_MAIL_ADDRESS = 320


class Erased(NamedTuple):
    log_lines: int
    requests: int  # whose contact and message are gone
    mentions: int  # of a mail address in other text, such as the reason for a listing
    senders: int  # 1 if the client's record of good and bad mail is gone
    kept_history: int  # rows that say who listed the IP address, and why

    def __str__(self) -> str:
        parts = (
            (self.log_lines, "log line", ""),
            (self.requests, "requester's details", "requesters' details"),
            (self.mentions, "other mention", ""),
            (self.senders, "record of its mail", ""),
        )
        return ", ".join(number_of(*part) for part in parts if part[0]) or "nothing"


def parse_mail_address(text: str) -> str:
    address = text.strip().removeprefix("mailto:").strip("<>").lower()
    if len(address) > MAX_MAIL_ADDRESS or not re.fullmatch(r"[^@\s]+@[^@\s]+", address):
        raise InvalidValueError(f"{quoted(text)} is not one mail address, such as name@example.org")
    return address


async def erase(
    config: Config, author: Author, subject: str | Network, reason: str, *, preview: bool
) -> Erased:
    """`subject` is a mail address or an IP address."""
    if not preview:
        rules.check(config.accountability, author, reason)
    mention = _mention_of(subject)
    client = policy_of(config).subject(subject) if isinstance(subject, Network) else None
    async with open_store(config.database, create=False) as store:
        lines = set(await erasing.mentions(store, erasing.LINES, mention))
        requests, others, known, kept = set[Row](), dict[Column, list[Row]](), 0, 0
        if client:
            async with store.read() as reader:
                # The members of a crowd are the grounds for its ban, and no log line.
                lines = set(await retention.still_due(reader, erasing.FORGET_LINES, lines))
                lines.update(await erasing.lines_of(reader, client))
                requests.update(await erasing.requests_about(reader, client))
                known = len(await senders.get(reader, [client]))
                kept = len(await listings.history_of(reader, [client]))
        else:
            requests.update(await erasing.mentions(store, erasing.REQUESTERS, mention))
            others = await _other_mentions(store, mention)
        found = Erased(len(lines), len(requests), sum(map(len, others.values())), known, kept)
        if preview:
            return found
        # Sessions first, since they are JSON, and a running ingester must drop them too.
        sessions = await erasing.mentions(store, erasing.SESSIONS, mention)
        for what, keys in (
            (erasing.FORGET_SESSIONS, sessions),
            (erasing.FORGET_LINES, sorted(lines)),
            (erasing.FORGET_REQUESTERS, sorted(requests)),
        ):
            for step in _steps(keys):
                async with retention.rewriting(store) as transaction:
                    await retention.apply(transaction, what, step, {})
        if not client:  # an administrator's name may be the address, and is in no request's message
            others[erasing.REQUESTERS] = sorted(requests)
        for column, keys in others.items():
            for step in _steps(keys):
                async with retention.rewriting(store) as transaction:
                    await erasing.redact(transaction, column, step, mention)
        async with store.write() as transaction:
            if client:
                await senders.forget(transaction, client)
                await erasing.forget_lookups(transaction, client)
            detail = f"about {'an IP' if client else 'a mail'} address: {found}"
            reason = mention.pattern.sub(ERASED, reason)
            await erasing.record(transaction, client, author, reason, detail)
        if found.mentions:
            shutil.rmtree(config.cache / "live", ignore_errors=True)  # copies of long lists
        await wipe(store)
    return found


async def _other_mentions(store: Store, mention: Mention) -> dict[Column, list[Row]]:
    handled = {
        (one.table, one.name) for one in (erasing.LINES, erasing.SESSIONS, erasing.REQUESTERS)
    }
    async with store.read() as reader:
        columns = [column async for column in erasing.text_columns(reader)]
    return {
        column: keys
        for column in columns
        if (column.table, column.name.strip('"')) not in handled
        if (keys := await erasing.mentions(store, column, mention))
    }


def _mention_of(subject: str | Network) -> Mention:
    if isinstance(subject, Network):
        text = str(subject)
        edge = r"[0-9]" if subject.version == 4 else r"[0-9a-f:]"
        pattern = rf"(?:(?<=IPv6:)|(?<!{edge})(?<![0-9]\.)){re.escape(text)}(?!{edge}|\.[0-9])"
        return Mention(re.compile(pattern, re.IGNORECASE), [text])
    local, _, domain = map(re.escape, subject.rpartition("@"))
    # Also with a +tag, and as mailing lists and SRS write it inside their own sender addresses.
    tag = r"(?:\+[^@=\s<>]*)?"
    forms = (
        rf"""(?<![\w.+%-])(?<!\w')"?{local}(?:\+[^@\s<>]*)?"?@{domain}(?!\.?[\w-])""",
        rf"(?<![\w.])(?<!\w'){local}{tag}={domain}(?!\.?\w)",
        rf"(?<==){domain}={local}{tag}(?=@)",
    )
    runs = re.findall(r"[!-?A-~]+", subject)  # of ASCII, without the @
    return Mention(re.compile("|".join(forms), re.IGNORECASE), runs)


def _steps(keys: list[Row]) -> Iterator[list[Row]]:
    return (keys[start : start + ROWS_PER_STEP] for start in range(0, len(keys), ROWS_PER_STEP))
