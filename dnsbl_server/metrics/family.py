"""Makes a series."""

from collections.abc import Iterable

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

Sample = tuple[*tuple[str, ...], float | None]  # the labels' values, then the value if known


def family(name: str, about: str, labels: str, samples: Iterable[Sample]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(f"dnsbl_{name}", about, labels=labels.split())
    for sample in samples:
        if sample[-1] is not None:
            metric.add_metric(sample[:-1], sample[-1])
    return metric
