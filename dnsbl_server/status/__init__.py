"""How an installation is doing, for `stats`, `doctor` and the metrics."""
