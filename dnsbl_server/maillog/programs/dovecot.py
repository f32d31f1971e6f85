"""Dovecot's failed logins.

    imap-login: Disconnected: Connection closed (auth failed, 1 attempts in 2 secs): user=<name>,
    method=PLAIN, rip=CLIENT, lip=...

The client chooses the user name, so a line with a second `rip=` is not read. Logins to a mail
server that only asks Dovecot are logged by that server.
"""

from dnsbl_server.maillog.events import IP, Line, LogEvent
from dnsbl_server.maillog.programs import Program
from dnsbl_server.maillog.regex import regex
from dnsbl_server.maillog.sessions import Sessions

_SERVICE = r"(?:imap|pop3|submission|managesieve)-login: "
_FAILED = regex(
    rf"(?:{_SERVICE})?(?:Info: )?(?:Disconnected|Aborted|Login aborted)[^<=]*?\(auth failed, "
)
_CLIENT = regex(rf", rip=({IP}),")


def parse(line: Line, sessions: Sessions) -> list[LogEvent]:
    if not _FAILED.match(line.message) or line.message.count("rip=") != 1:
        return []
    if not (match := _CLIENT.search(line.message)):
        return []
    # There is one such line for each connection.
    return [LogEvent("sasl", match[1], connection=f"{line.time} {line.message}", is_classic=False)]


PROGRAM = Program(
    "Dovecot",
    # In Dovecot's own file, the service stands where a tag would.
    f"dovecot|{_SERVICE.removesuffix(': ')}",
    parse,
    marks=(),
    login_marks=("(auth failed, ",),
    rejection=_FAILED,
)
