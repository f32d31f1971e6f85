"""Lists in the form that answers queries: live tries, packed tables, and zones of them."""
