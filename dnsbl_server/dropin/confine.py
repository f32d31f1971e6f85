"""Gives up root, and the rest of the file system."""

import codecs
import grp
import os
import pwd
from importlib import import_module
from typing import NamedTuple

from dnsbl_server.errors import DnsblError

DEFAULT_USER = "rbldns"
# What Python would load only when it is first needed, which after a chroot is too late.
_CODECS = (
    *("ascii", "latin-1", "cp437", "cp1252", "idna", "punycode"),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
)
_MODULES = (
    *("array", "traceback", "concurrent.futures.thread", "multiprocessing.resource_sharer"),
    *("gzip", "bz2", "lzma", "zipfile", "zstandard"),
)


class Account(NamedTuple):
    uid: int
    gid: int


def find_account(text: str | None) -> Account | None:
    """`USER[:GROUP]`, by name or number. None if this process is to stay who it is."""
    if text is None and os.geteuid():
        return None
    user, _, group = (text or DEFAULT_USER).partition(":")
    try:
        if user.isdecimal():
            uid = int(user)
            gid = 0 if group else pwd.getpwuid(uid).pw_gid
        else:
            uid, gid = pwd.getpwnam(user)[2:4]
    except (KeyError, OverflowError):
        raise DnsblError(f"there is no user {user}: name one to run as with -u") from None
    try:
        if group:
            gid = int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
    except KeyError:
        raise DnsblError(f"there is no group {group}") from None
    if not uid:
        raise DnsblError("will not run as root: name another user with -u")
    return Account(uid, gid)


def confine(root: str | None, directory: str | None, account: Account | None) -> None:
    for name in _CODECS:
        codecs.lookup(name)
    for name in _MODULES:
        import_module(name)
    step = f"chroot to {root}"
    try:
        if root:
            os.chroot(root)
            os.chdir("/")
        step = f"change to {directory}"
        if directory:
            os.chdir(directory)
        step = "change user"
        if account and account != (os.geteuid(), os.getegid()):
            os.setgroups([account.gid])
            os.setgid(account.gid)
            os.setuid(account.uid)
    except (OSError, OverflowError) as error:
        raise DnsblError(f"cannot {step}: {getattr(error, 'strerror', error)}") from None
