"""The `dnsbl-rbldnsd` command.

Scripts start rbldnsd and ask it a moment later. So the sockets are bound before anything slow is
imported, and early queries wait in them instead of being refused.
"""

import os
import socket
import sys

from dnsbl_server.dropin.options import NAME, USAGE, Options, parse_options
from dnsbl_server.errors import DnsblError


def main() -> None:
    try:
        options = parse_options(sys.argv[1:])
        is_activated = os.environ.get("LISTEN_PID") == str(os.getpid())
        bound = _bind(options.addresses()) if options.serves and not is_activated else []
        _run(options, bound)
    except (DnsblError, OSError) as error:
        from dnsbl_server.text import printable

        print(f"{NAME}: {printable(str(error))}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))


def _bind(addresses: list[tuple[str, int]]) -> list[socket.socket]:
    """All of them or none. After a failure the server tries again itself, and names the cause."""
    bound = []
    try:
        for host, port in addresses:
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, kind)
                bound.append(sock)
                if sock.family == socket.AF_INET6:
                    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
                sock.bind((host, port))
                if kind == socket.SOCK_STREAM:
                    sock.listen(socket.SOMAXCONN)
    except OSError:
        while bound:
            bound.pop().close()
    return bound


def _run(options: Options, bound: list[socket.socket]) -> None:
    from dnsbl_server.config.formats import DATASET_TYPES

    if options.has("h"):
        print(USAGE.format(types=", ".join(DATASET_TYPES)), end="")
        return
    from dnsbl_server.dropin.settings import configure

    config, mode = configure(options)
    if options.serves:
        from dnsbl_server.dropin.start import serve

        serve(options, config, mode, bound)
    else:
        from dnsbl_server.dropin.dump import dry_run, dump
        from dnsbl_server.logs import log_to_stderr

        log_to_stderr()
        sys.stdout.writelines((dump if options.has("d") else dry_run)(options, config, mode))
