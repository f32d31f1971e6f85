"""Runs every benchmark, and prints the tables of docs/performance.md."""

import subprocess
import sys

for command in (
    "costs",
    "queries",
    "xdp",
    "freshness",
    "lists",
    "ingest",
    "commands",
    "transfers",
    "transfers --no-mapped --peers knot bind dnsbl",
    "sites",
):
    print(f"\n## {command}\n", flush=True)
    subprocess.run([sys.executable, "-m", *f"benchmarks.{command}".split()], check=True)
