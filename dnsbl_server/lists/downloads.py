"""Gets the newest version of a list that comes from a URL or from SPF records.

A download is put beside the last good one as `NAME.new`, and the loader judges it there. So `check`
can fetch on the server's behalf, and a version that was refused can be judged again under other
settings without asking the publisher twice. Hold the cache's lock for all of this.
"""

from typing import IO

from dnsbl_server.config.lists import ListSettings
from dnsbl_server.lists.cache import ListCache
from dnsbl_server.lists.schedule import FetchError, FetchState


def download(settings: ListSettings, kept: ListCache, state: FetchState, now: float) -> None:
    """Leaves what happened in `state`. Raises DnsblError, and asks nobody, if it can't be kept."""
    has_copy = kept.has_copy(state)
    if not has_copy:
        state.confirmed, state.conditions = 0, {}
    # Counted as failed until it has ended well, in case this process does not live to say so.
    state.tried, state.was_answered, state.retry_after = now, has_copy, 0
    state.failures += 1
    kept.write_state(state)
    draft = kept.new.with_suffix(".draft")
    try:
        draft.unlink(missing_ok=True)
        with draft.open("xb") as file:
            conditions = _fetch(settings, kept, state, file)
        if conditions is None:
            kept.new.unlink(missing_ok=True)
            state.received, state.new_conditions = now, state.conditions
            accept(state)
        else:
            draft.replace(kept.new)
            state.received, state.new_conditions, state.judged_with = now, conditions, ""
    except FetchError as error:
        state.error, state.was_answered = str(error), error.was_answered
        state.retry_after = error.retry_after
    except OSError as error:
        state.error = f"{draft}: cannot write it: {error.strerror}"
    finally:
        draft.unlink(missing_ok=True)
        kept.write_state(state)


def accept(state: FetchState) -> None:
    """For when the newest download has become the good one."""
    if not (state.shortfall and state.confirmed):  # a list is as old as its oldest part
        state.confirmed = state.received
    if state.received == state.tried:  # else a later try has failed, and still counts
        state.error = state.shortfall
        state.failures = state.failures if state.shortfall else 0
    state.conditions = state.new_conditions
    state.received, state.new_conditions, state.judged_with = 0, {}, ""


def _fetch(
    settings: ListSettings, kept: ListCache, state: FetchState, file: IO[bytes]
) -> dict[str, str] | None:
    """The conditions for the next fetch, or None if nothing has changed."""
    # Both clients would slow the start of every command.
    if settings.url:
        from dnsbl_server.lists.fetch import fetch

        conditions = fetch(settings.url, file, settings.max_size, state.conditions)
    else:
        from dnsbl_server.lists.spf import write_list

        last = kept.download if kept.download.exists() else None
        conditions, (state.remarks, state.shortfall) = {}, write_list(settings, file, last)
    state.error, state.was_answered = "", not state.shortfall
    return conditions
