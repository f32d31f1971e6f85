"""Zone transfers in both directions, NOTIFY and DNS UPDATE."""
