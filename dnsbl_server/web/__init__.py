"""The public pages: lookup, removal requests and the policy."""
