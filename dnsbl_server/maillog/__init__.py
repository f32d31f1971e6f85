"""From log lines to offences. No I/O. `programs/` has one module for each program."""
