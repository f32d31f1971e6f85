"""Failures that are reported to the user as one message, without a traceback."""


class DnsblError(Exception):
    """Something could not be done. The message names the cause."""

    exit_status = 1


class UsageError(DnsblError):
    """The command line asks for something that makes no sense."""

    exit_status = 2


class InvalidValueError(UsageError, ValueError):
    """Text that does not spell what it should. Whoever knows the file and line adds them."""
