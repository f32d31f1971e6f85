"""An authoritative DNS blocklist server that builds its list from mail logs.

The modules of this package are internal. docs/architecture.md lists what is public.
"""

__version__ = "0.2.0"
