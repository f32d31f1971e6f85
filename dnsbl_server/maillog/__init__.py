"""From log lines to offences. No I/O. One module for each mail server."""
