"""From an address to its prefix and AS, and from an AS to its networks."""
