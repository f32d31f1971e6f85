"""Turns lists into the DNS records that a transfer or a zone file holds."""
