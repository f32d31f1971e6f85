"""`dnsbl-rbldnsd`: the server, run from rbldnsd's command line, with no database."""
