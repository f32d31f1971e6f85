"""Runs every benchmark at its default sizes, and prints the tables of docs/performance.md."""

import subprocess
import sys

for name in ("queries", "freshness", "lists", "ingest", "transfers", "sites"):
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
