"""From log lines to observations. No I/O.

A line passes through `records` (JSON and CRI records become lines), `headers` (stamp, host and
tag come off), its program's module in `programs/` (the message becomes events) and `judge` (each
event gets a category and a rule). `parser` drives them.
"""
