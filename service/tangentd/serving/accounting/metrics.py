"""The status as Prometheus metrics."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from tangentd.errors import TangentdError
from tangentd.formats.status import Status
from tangentd.monitoring.wording import FILE_KINDS, KINDS, REASONS

_Fate = Literal["received", "published", "rejected", "dropped"]
_Figure = Literal[
    "events",
    "flagged",
    "upstream_lost",
    "baseline",
    "residual_ratio",
    "photons",
    "live_fraction",
    "gain",
    "line_shift",
]
_FATES: tuple[_Fate, ...] = get_args(_Fate)
_BY_CHANNEL: tuple[tuple[type[Counter | Gauge], _Figure, str], ...] = (
    (Counter, "events", "Events made"),
    (Counter, "flagged", "Events with a flag"),
    (Gauge, "upstream_lost", "Triggers that Dastard counted and we never received"),
    (Gauge, "photons", "Photons that arrived, as estimated, with those that had no record"),
    (Gauge, "live_fraction", "The share of those that became good events"),
    (Gauge, "gain", "The factor that tracking applies"),
    (Gauge, "line_shift", "How far a line has moved from the bank's scale, in eV, if that matters"),
    (Gauge, "baseline", "Recent mean baseline, in raw units"),
    (Gauge, "residual_ratio", "Recent median residual over the bank's expectation"),
)


def _family(kind: type[Counter | Gauge], name: str, about: str, label: str | None, values: Any) -> Metric:
    family = kind(f"tangentd_{name}", about, labels=[label] if label else [])
    for key, value in values.items() if label else [(None, values)]:
        if value is not None:
            family.add_metric([str(key)] if label else [], float(value))
    return family


def _conditions(status: Status) -> Metric:
    family = Gauge("tangentd_condition", "Whether a kind of condition holds", labels=["kind", "severity"])
    present = {condition["kind"] for condition in status["conditions"]}
    for name, kind in KINDS.items():
        if name not in FILE_KINDS:
            family.add_metric([name, kind.severity], float(name in present))
    return family


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Status]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        records = status["records"]
        channels = status["channels"]
        latency = status["latency_ms"]
        crosstalk = status["crosstalk"]
        dastard = status["dastard"]
        upstream = status["upstream"]
        for fate in _FATES:
            yield _family(Counter, f"records_{fate}", f"Records {fate}", None, records[fate])
        quantiles = {
            q: (wait_ms := latency[key]) and wait_ms / 1e3
            for q, key in (("0.5", "p50"), ("0.9", "p90"), ("0.99", "p99"))
        }
        yield _family(
            Counter,
            "rejections",
            "Rejected records",
            "reason",
            dict.fromkeys(REASONS, 0) | status["rejected"],
        )
        yield _family(Counter, "flags", "Events carrying each flag", "flag", status["flags"])
        yield _family(
            Counter, "good_events", "Good events of each grade", "grade", dict(enumerate(status["grades"]))
        )
        yield _family(Counter, "reloads", "Reloads", "outcome", status["reloads"])
        yield _family(
            Counter,
            "crosstalk_late",
            "Pulses too late for the cut",
            None,
            crosstalk and crosstalk["late"],
        )
        yield _family(
            Gauge, "latency_seconds", "Recent time from receipt to publication", "quantile", quantiles
        )
        yield _family(Gauge, "bank_info", "The bank in use", "bank", {status["bank"]: 1})
        gauges = {
            "records_queued": ("Records waiting", records["queued"]),
            "live_fraction": ("The share of all photons that became good events", status["live_fraction"]),
            "queue_bytes": ("Bytes in the queue", status["queue"]["bytes"]),
            "queue_limit_bytes": ("The queue's limit", status["queue"]["limit_bytes"]),
            "source_connected": ("Whether the source is connected", status["source"]["connected"]),
            "dastard_names_confirmed": (
                "Whether Dastard has named its channels",
                dastard and dastard["names_confirmed"],
            ),
            "dastard_data_drops": ("Drops of data in Dastard's hardware", dastard and dastard["data_drops"]),
            "upstream_lost": (
                "Triggers that Dastard counted and we never received",
                upstream and upstream["lost"],
            ),
            "doubted_channels": ("Channels whose build had doubts", sum(bool(c["doubts"]) for c in channels)),
            "stale_channels": (
                "Channels whose residuals have outgrown the bank",
                sum(c["stale"] for c in channels),
            ),
        }
        yield _conditions(status)
        for name, (about, value) in gauges.items():
            yield _family(Gauge, name, about, None, value)
        for kind, key, about in _BY_CHANNEL:
            yield _family(kind, f"channel_{key}", about, "channel", {c["channel"]: c[key] for c in channels})


def serve_metrics(host: str, port: int, status: Callable[[], Status]) -> Callable[[], None]:
    """Serve from a thread, which calls `status` at each scrape. Returns the function that stops it."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise TangentdError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None

    def stop() -> None:
        server.shutdown()
        server.server_close()

    return stop
