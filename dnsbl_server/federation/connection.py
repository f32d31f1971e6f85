"""One LDAP connection: verified TLS, a bind, and python-ldap's blocking calls kept off the loop."""

import asyncio
import logging
import ssl
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from dnsbl_server.config.federation import LdapSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.textfile import read_text
from dnsbl_server.threads import in_background

try:
    import ldap
    import ldap.controls
    import ldap.ldapobject
    import ldap.syncrepl
except ImportError:
    raise DnsblError(
        "[federation] and [directories] need python-ldap: install the `ldap` extra with"
        " `pip install '.[ldap]'` in the source tree"
        " (to build, Debian needs libldap-dev and libsasl2-dev)"
    ) from None

__all__ = ["DirectoryError", "connected", "describe", "ldap"]

log = logging.getLogger(__name__)

REPLY_SECONDS = 30
_MAX_PASSWORD_BYTES = 4096
# A follower only listens, so only TCP can tell it that the other end is gone. OPT_NETWORK_TIMEOUT
# is left out: with it, libldap spins for as long as a server stalls in the TLS handshake.
_TCP_OPTIONS = {
    "OPT_X_KEEPALIVE_IDLE": 20,
    "OPT_X_KEEPALIVE_INTERVAL": 5,
    "OPT_X_KEEPALIVE_PROBES": 4,
    "OPT_TCP_USER_TIMEOUT": 1000 * REPLY_SECONDS,
}
_ADVICE = {
    ldap.INVALID_CREDENTIALS: "check bind_dn and password_file",
    ldap.NO_SUCH_OBJECT: "check base, and that the entry exists and may be read",
    ldap.INSUFFICIENT_ACCESS: "check site, bind_dn and the directory's access rules",
    ldap.SIZELIMIT_EXCEEDED: "lift the directory's size limit for bind_dn",
    ldap.ADMINLIMIT_EXCEEDED: "lift the directory's limits for bind_dn",
    ldap.UNAVAILABLE_CRITICAL_EXTENSION: "the directory must offer syncrepl (overlay syncprov)",
    ldap.UNDEFINED_TYPE: "load the dnsbl schema into the directory",
    ldap.CONNECT_ERROR: "TLS failed: check ca_file, and that the certificate names the URL's host",
}


class DirectoryError(DnsblError):
    """The directory cannot be used now."""


def describe(error: Exception) -> str:
    details = error.args[0] if error.args and isinstance(error.args[0], dict) else {}
    parts = [details.get("desc", "no reply in time"), details.get("info"), _ADVICE.get(type(error))]
    return "; ".join(str(part) for part in parts if part and part != "(unknown error code)")


@asynccontextmanager
async def connected(
    settings: LdapSettings, kind: Any = ldap.ldapobject.SimpleLDAPObject
) -> AsyncIterator[Any]:
    """A bound connection of that class. LDAP's errors leave the block as DirectoryError."""
    connection = None
    try:
        connection = kind(settings.url)
        warning = asyncio.get_running_loop().call_later(
            REPLY_SECONDS + 5, log.warning, "%s: still waiting for a reply", settings.url
        )
        try:
            await in_background(lambda: _open(connection, settings))
        finally:
            warning.cancel()
        yield connection
    except ldap.LDAPError as error:
        message = f"{settings.url}: {describe(error)}"
        if isinstance(error, ldap.SERVER_DOWN) and settings.url.lower().startswith("ldaps:"):
            message += "; it is down, or its certificate does not match ca_file and the URL's host"
        raise DirectoryError(message) from None
    finally:
        if connection is not None:
            threading.Thread(target=_close, args=(connection,), daemon=True).start()


def _open(connection: Any, settings: LdapSettings) -> None:
    connection.timeout = REPLY_SECONDS
    for option, value in (
        (ldap.OPT_PROTOCOL_VERSION, ldap.VERSION3),
        (ldap.OPT_REFERRALS, 0),
        (ldap.OPT_TIMEOUT, REPLY_SECONDS),
        # ldap.conf may set these for people's searches. A sync search cannot work with them.
        (ldap.OPT_DEREF, ldap.DEREF_NEVER),
        (ldap.OPT_SIZELIMIT, 0),
        (ldap.OPT_TIMELIMIT, 0),
    ):
        connection.set_option(option, value)
    for name, value in _TCP_OPTIONS.items():
        with suppress(AttributeError, ValueError):  # not on every platform
            connection.set_option(getattr(ldap, name), value)
    if settings.uses_starttls or settings.url.lower().startswith("ldaps:"):
        _demand_certificate(connection, settings)
    password = _password(settings)
    if settings.uses_starttls:
        connection.start_tls_s()
    connection.simple_bind_s(settings.bind_dn or "", password)


def _demand_certificate(connection: Any, settings: LdapSettings) -> None:
    """Set on the connection, so that neither ldap.conf nor $LDAPTLS_REQCERT can switch it off."""
    file, directory = _authorities(settings)
    connection.set_option(ldap.OPT_X_TLS_REQUIRE_CERT, ldap.OPT_X_TLS_DEMAND)
    if file:
        connection.set_option(ldap.OPT_X_TLS_CACERTFILE, file)
    if directory:
        connection.set_option(ldap.OPT_X_TLS_CACERTDIR, directory)
    try:
        connection.set_option(ldap.OPT_X_TLS_NEWCTX, 0)
    except ValueError:
        where = " and ".join(filter(None, (file, directory)))
        raise DirectoryError(f"{where}: cannot read certificates from it") from None


def _authorities(settings: LdapSettings) -> tuple[str | None, str | None]:
    """A file and a directory: ca_file alone, else those of ldap.conf, else the system's.

    A connection with TLS settings of its own inherits neither from ldap.conf.
    """
    if settings.ca_file:
        return str(settings.ca_file), None
    file = ldap.get_option(ldap.OPT_X_TLS_CACERTFILE)
    directory = ldap.get_option(ldap.OPT_X_TLS_CACERTDIR)
    return (file, directory) if file or directory else (ssl.get_default_verify_paths().cafile, None)


def _password(settings: LdapSettings) -> str:
    if settings.password_file is None:
        return ""
    password = read_text(settings.password_file, limit=_MAX_PASSWORD_BYTES).strip()
    if not password:  # the bind would succeed, as nobody
        raise DirectoryError(f"{settings.password_file}: the password is empty")
    return password


def _close(connection: Any) -> None:
    with suppress(ldap.LDAPError):
        connection.unbind_s()
