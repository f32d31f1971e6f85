"""What a zone answers, as list files and rspamd maps."""
