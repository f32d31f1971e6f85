"""Shares listings with other sites through an LDAP directory, and mirrors directories."""
