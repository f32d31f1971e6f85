"""Turns lists into the DNS records that a transfer or a zone file holds.

Theory of operation
===================

The nameserver answers by looking an address up in prefix trees. A secondary has only names and
the wildcard rules of RFC 4592. This package finds a small set of names that makes a secondary
give the same answer for every address.

Why wildcards need fences
-------------------------

192.0.2.0/24 is the one name `*.2.0.192`. Three things spoil that picture (wildcards.py):

- A wildcard cannot have exceptions that say NXDOMAIN. If 192.0.2.7 is allowed, the wildcard goes
  and the other 255 addresses are written out.
- A name that exists hides the wildcard above it from everything below it. If `*.0.192` lists a
  /16 and `7.2.0.192` has a reason of its own, then `2.0.192` exists, so it needs `*.2.0.192` too.
- IPv4 and IPv6 share one tree. `*.2` is 2.0.0.0/8, but it would also answer for 2a00::/8, whose
  names end in `a.2`. Below the labels 0 to 9 both families have names of their own; the labels
  a to f get a *fence*, an HINFO record whose only job is to make the name exist, so that the
  wildcard stops there. Lists of domain names use fences in the same way (subzones.py).

From lists to a version
-----------------------

    lists --walk--> layout --rows--> diff against the stored rows --> the next version

A *walk* (walk.py) reads the zone's answers below one name, in address order, with the allowlist
and the quorum already applied.

Its result is a *layout* (layout.py): for each family a step function from address to records.
A layout yields *rows*, each a name and its packed records (rrsets.py), in the order in which they
are stored. The rows depend only on the answers, never on the changes that led to them.

A *diff* (diff.py) merges the rows below one name into the stored ones, and then climbs towards
the apex, choosing each parent's wildcard again, until a parent looks as it did before. So one
new ban costs a few rows, and leaves the very zone that a fresh start would.

inputs.py says which names a change of lists or settings touches, and next_version.py runs the
walks and diffs of one new serial. store/published.py keeps the rows and what each serial changed,
from which AXFR and IXFR are read. A zone file (zonefile.py) is one walk from the apex, not stored.

The rows are kept in separate *trees*: one of addresses for the zone and for each subzone, and one
for all other names. Long steps are generators that yield wherever they can be paused (pacing.py).
"""
