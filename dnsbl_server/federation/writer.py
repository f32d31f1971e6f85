"""Writes a site's entries, one at a time. Each write may safely be made twice."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from dnsbl_server.federation import statement
from dnsbl_server.federation.connection import describe, ldap
from dnsbl_server.federation.entries import SITE_ATTRIBUTES, SITE_CLASS
from dnsbl_server.formats.ldif import Attributes
from dnsbl_server.threads import in_background

log = logging.getLogger(__name__)

# These must not hold up the entries behind the one that was refused.
_FAULTS_OF_ONE_ENTRY = (
    ldap.CONSTRAINT_VIOLATION,
    ldap.NOT_ALLOWED_ON_NONLEAF,
    ldap.OBJECT_CLASS_VIOLATION,
)


class Write(NamedTuple):
    dn: str
    attributes: Attributes | None  # None deletes the entry
    probably_exists: bool = True


async def send(connection: Any, writes: Sequence[Write]) -> list[str]:
    """Returns the names of the entries that the directory refused."""

    def send_all() -> list[str]:
        refused = []
        for write in writes:
            try:
                _send(connection, write)
            except _FAULTS_OF_ONE_ENTRY as error:
                log.warning("the directory refused %s: %s", write.dn, describe(error))
                refused.append(write.dn)
        return refused

    return await in_background(send_all) if writes else []


def _send(connection: Any, write: Write) -> None:
    dn, attributes, probably_exists = write
    if attributes is None:
        _if_there(connection, dn, lambda: connection.delete_s(dn))
        return
    object_class, names = SITE_CLASS, list(SITE_ATTRIBUTES)
    if statement.is_statement(dn):
        object_class, names = statement.CLASS, [statement.ATTRIBUTE]
    values = {name: [text.encode() for text in texts] for name, texts in attributes.items()}
    whole = [
        ("objectClass", [b"top", object_class.encode()]),
        ("cn", [dn.removeprefix("cn=").partition(",")[0].encode()]),
        *values.items(),
    ]
    if not probably_exists:
        with suppress(ldap.ALREADY_EXISTS):
            connection.add_s(dn, whole)
            return
    changes = [(ldap.MOD_REPLACE, name, values.get(name)) for name in names]
    try:
        if _if_there(connection, dn, lambda: connection.modify_s(dn, changes)):
            return
    except ldap.OBJECT_CLASS_VIOLATION:  # somebody has put another kind of entry in its place
        connection.delete_s(dn)
    connection.add_s(dn, whole)


def _if_there(connection: Any, dn: str, change: Callable[[], object]) -> bool:
    """Makes a change to an entry. False if there is no such entry."""
    try:
        change()
    except ldap.NO_SUCH_OBJECT:
        return False
    except ldap.INSUFFICIENT_ACCESS:  # 389 Directory Server says this of a missing entry too
        with suppress(ldap.NO_SUCH_OBJECT):
            if connection.search_s(dn, ldap.SCOPE_BASE, attrlist=["1.1"]):
                raise
        return False
    return True
