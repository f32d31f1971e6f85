"""Tells the operator what needs them: requests, wide bans, pauses, failing checks, a digest."""
