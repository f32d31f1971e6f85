"""The `dnsbl-rbldnsd` command."""

import sys

from dnsbl_server.dropin.options import NAME, USAGE, configure, parse_options
from dnsbl_server.errors import DnsblError
from dnsbl_server.logs import log_to_stderr
from dnsbl_server.text import printable


def main() -> None:
    try:
        _run(sys.argv[1:])
    except (DnsblError, OSError) as error:
        print(f"{NAME}: {printable(str(error))}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))


def _run(arguments: list[str]) -> None:
    options = parse_options(arguments)
    if options.has("h"):
        print(USAGE, end="")
        return
    config, mode = configure(options)
    if options.has("d"):
        from dnsbl_server.dropin.dump import dump

        log_to_stderr()
        sys.stdout.writelines(dump(config, mode, options.value("w")))
    else:
        from dnsbl_server.dropin.start import serve

        serve(options, config, mode)
