"""dnsbl check"""

import typer

from dnsbl_server.cli.common import ConfigOption, say
from dnsbl_server.config import load_config
from dnsbl_server.errors import DnsblError
from dnsbl_server.logs import log_to_stderr
from dnsbl_server.text import printable

app = typer.Typer()


@app.command()
def check(config: ConfigOption = None) -> None:
    """Validate the configuration, and show how each list is read, without serving."""
    from dnsbl_server.export.outputs import check_maps
    from dnsbl_server.lists.check import check_list, check_table, routing_tables

    settings, faulty = load_config(config), []
    check_maps(settings)
    log_to_stderr()
    for path in routing_tables(settings):
        try:
            print(printable(f"routing table {path}: {check_table(path)}"), flush=True)
        except DnsblError as error:
            say(f"routing table {error}")
            faulty.append(str(path))
    for name in settings.lists:
        result = check_list(settings, name)
        print(printable(f"list {name}: {result.summary}"), flush=True)
        for detail in result.details:
            print(printable(f"  {detail}"), flush=True)
        for message in result.messages:
            say(f"list {name}: {message}")
        if not result.is_sound:
            faulty.append(name)
    if faulty:
        raise DnsblError(f"there are faults in {', '.join(faulty)}")
    print(printable(f"{settings.path}: ok"))
