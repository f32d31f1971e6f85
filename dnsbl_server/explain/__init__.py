"""Why an address is listed or is not, and the criteria that are published."""
