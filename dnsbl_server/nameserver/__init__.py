"""DNS messages in, DNS messages out."""
