"""From an offence to a committed ban, and back again when one is undone."""
