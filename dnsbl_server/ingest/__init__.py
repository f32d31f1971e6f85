"""Log sources, and the loop from a line to the store."""
