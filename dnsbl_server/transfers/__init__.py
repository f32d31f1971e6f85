"""Zone transfers as primary and as secondary, NOTIFY, DNS UPDATE and TSIG."""
