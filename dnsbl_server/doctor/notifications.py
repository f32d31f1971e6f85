"""Is something sending the notifications, and do they arrive?"""

from dnsbl_server.config import Config
from dnsbl_server.doctor.result import Result, failed, passed, warned
from dnsbl_server.errors import DnsblError
from dnsbl_server.notifications import progress
from dnsbl_server.notifications.destinations import destinations_of
from dnsbl_server.times import format_instant

_CHECK = "notify"
_RESTART = "restart the ingester (systemctl restart dnsbl-monitor)"


def check(config: Config) -> list[Result]:
    if not config.notifications.is_on:
        return []
    try:
        saved, has_sender = progress.load(config), progress.has_sender(config)
    except (DnsblError, OSError) as error:
        return [failed(_CHECK, str(error), f"use sudo; if the file is damaged, {_RESTART}")]
    results = []
    if not has_sender:
        advice = f"{_RESTART}; without one, run `dnsbl notify` from a timer"
        results.append(warned(_CHECK, "no ingester is sending the notifications", advice))
    for destination in destinations_of(config):
        name, state = destination.name, saved.get(destination.key)
        if state is None:
            results.append(warned(_CHECK, f"{name} is not in use yet", _RESTART))
        elif state.problem:
            detail = f"{name} has failed since {format_instant(state.failing_since)}"
            advice = f"mend it, try it with `dnsbl notify --test`, and {_RESTART}"
            results.append(failed(_CHECK, f"{detail}: {state.problem}", advice))
        elif state.delivered:
            results.append(passed(_CHECK, f"{name} last worked {format_instant(state.delivered)}"))
        else:
            results.append(passed(_CHECK, f"{name} has had nothing to send yet"))
    return results
