"""Readers and writers of list, zone and LDIF files."""
