"""A snapshot as Prometheus metrics. Names and labels are public, and must never change."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import TypeVar, get_args

import attrs
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from venuekit.feed.health import ConnectionHealth, Health
from venuekit.gateway.health import ClientState, GatewayHealth
from venuekit.monitor.snapshot import InventorySnapshot, Snapshot

Item = TypeVar("Item")
Value = float | Decimal | None


def render(snapshot: Snapshot) -> bytes:
    return generate_latest(_Collector(snapshot))


@attrs.frozen
class _Collector(Collector):
    snapshot: Snapshot

    def collect(self) -> Iterator[Metric]:
        snapshot = self.snapshot
        yield _single("ready", "1 while /ready answers 200.", not snapshot.reasons())
        if snapshot.health is not None:
            yield from _markets(snapshot.health)
            yield from _connections(snapshot.health.connections)
            yield from _streams(snapshot.health, snapshot.streams)
        if snapshot.inventory is not None:
            yield from _positions(snapshot.inventory)
            yield from _accounts(snapshot.inventory)
        if snapshot.gateway is not None:
            yield from _gateway(snapshot.gateway)


def _family(
    name: str, meaning: str, labels: Sequence[str], rows: Iterable[tuple[Sequence[str], Value]]
) -> Metric:
    """Build one metric. A row whose value is None gives no sample."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"venuekit_{name}", meaning, labels=labels)
    for values, value in rows:
        if value is not None:
            family.add_metric(values, float(value))
    return family


def _single(name: str, meaning: str, value: Value) -> Metric:
    return _family(name, meaning, (), [((), value)])


def _labelled(
    labels: Sequence[str], items: Sequence[tuple[Sequence[str], Item]]
) -> Callable[[str, str, Callable[[Item], Value]], Metric]:
    """Return a function that builds a metric with one sample for each item."""
    return lambda name, meaning, read: _family(
        name, meaning, labels, ((values, read(item)) for values, item in items)
    )


def _markets(health: Health) -> Iterator[Metric]:
    labels = ("venue", "market", "channel")
    rows = [((x.market.partition(":")[0], x.market, x.channel), x) for x in health.markets]
    each = _labelled(labels, rows)
    yield each(
        "market_synchronized", "1 while it can be trusted.", lambda x: x.state == "synchronized"
    )
    yield _family(
        "market_state",
        "1, for its present state and reason.",
        (*labels, "state", "reason"),
        (((*values, x.state, x.reason or ""), 1) for values, x in rows),
    )
    yield each("market_age_seconds", "Time since its last message.", lambda x: x.age_s)
    yield each("market_lag_seconds", "How far behind the venue it is.", lambda x: x.lag_s)
    yield each("market_messages_total", "Messages received.", lambda x: x.messages)
    yield each("market_gaps_total", "Gaps found.", lambda x: x.gaps)
    yield each("market_resyncs_total", "Times that it regained sync.", lambda x: x.resyncs)
    yield _single("recording_failed", "1 once recording has stopped.", bool(health.recording_error))


def _connections(connections: Sequence[ConnectionHealth]) -> Iterator[Metric]:
    counts: Counter[tuple[str, str]] = Counter()
    rows = []
    for connection in connections:
        counts[key := (connection.venue, connection.segment or "")] += 1
        rows.append(((*key, str(counts[key])), connection))
    each = _labelled(("venue", "segment", "connection"), rows)
    yield each("connection_up", "1 while it is connected.", lambda x: x.connected)
    yield each("connection_reconnects_total", "Times that it reconnected.", lambda x: x.reconnects)
    yield each("connection_round_trip_seconds", "The last heartbeat's.", lambda x: x.round_trip_s)
    yield each("connection_lag_seconds", "How far behind the venue it is.", lambda x: x.lag_s)
    yield each("connection_unreadable_total", "Frames that made no sense.", lambda x: x.unreadable)
    yield each(
        "connection_fast_path_miss_ratio",
        "The share of its messages that were decoded in Python.",
        lambda x: x.fast_path_miss_rate,
    )


def _streams(health: Health, numbers: Sequence[int]) -> Iterator[Metric]:
    rows = [([str(number)], x) for number, x in zip(numbers, health.streams, strict=True)]
    each, age = _labelled(["stream"], rows), "Of recent events, when consumed."
    yield each("stream_queued_events", "Events that wait for its consumer.", lambda x: x.queued)
    yield each("stream_capacity_events", "How many may wait.", lambda x: x.capacity)
    yield each("stream_dropped_events_total", "Events lost to overruns.", lambda x: x.dropped)
    yield each("stream_age_median_seconds", age, lambda x: x.age_median_s)
    yield each("stream_age_p99_seconds", age, lambda x: x.age_p99_s)
    # The metrics above were released with one label, and so cannot have the name.
    labels, rows = ("stream", "name"), [([*values, x.name or ""], x) for values, x in rows]
    each = _labelled(labels, rows)
    yield _family(
        "stream_state",
        "1, for its present state.",
        (*labels, "state"),
        (((*values, x.state), 1) for values, x in rows),
    )
    yield each("stream_waiting_seconds", "The wait of its oldest event.", lambda x: x.waiting_s)
    yield each("stream_handler_seconds_total", "Time spent in its handler.", lambda x: x.handler_s)


def _positions(inventory: InventorySnapshot) -> Iterator[Metric]:
    each = _labelled(["asset"], [([x.asset], x) for x in inventory.exposures])
    certain = [x for x in inventory.exposures if x.certain]
    known = _labelled(["asset"], [([x.asset], x) for x in certain])
    breached = {breach.asset for breach in inventory.breaches}
    yield each("position_certain", "1 while it can be trusted.", lambda x: x.certain)
    yield known("position_net", "Longs less shorts. Absent while uncertain.", lambda x: x.net)
    yield known("position_gross", "Longs plus shorts. Absent while uncertain.", lambda x: x.gross)
    yield each("position_max_net", "The asset's limit.", lambda x: x.max_net)
    yield each("position_max_gross", "The asset's limit.", lambda x: x.max_gross)
    yield each("position_breached", "1 while past any limit.", lambda x: x.asset in breached)
    yield _family(
        "account_net",
        "An account's part of the net.",
        ("account", "asset"),
        (((account, x.asset), net) for x in certain for account, net in x.accounts.items()),
    )
    yield _single("gate_halted", "1 while new risk is halted.", inventory.halted is not None)


def _accounts(inventory: InventorySnapshot) -> Iterator[Metric]:
    rows = [((x.account, x.venue, x.segment or ""), x) for x in inventory.accounts]
    each = _labelled(("account", "venue", "segment"), rows)
    yield each("account_certain", "1 while it can be trusted.", lambda x: x.certain)
    yield each("account_streaming", "1 while its stream is up.", lambda x: x.streaming)
    yield each("account_fill_latency_seconds", "How late fills come.", lambda x: x.fill_latency_s)
    yield each(
        "account_confirmed_age_seconds", "Time since REST confirmed.", lambda x: x.confirmed_age_s
    )
    yield each(
        "account_clock_offset_seconds",
        "The venue's clock against ours.",
        lambda x: x.clock_offset_s,
    )
    yield _family(
        "account_drifts_total",
        "Positions that REST corrected.",
        ("account", "alert"),
        (
            ((account, str(alert).lower()), inventory.drifts.get((account, alert), 0))
            for account in dict.fromkeys(x.account for x in inventory.accounts)
            for alert in (False, True)
        ),
    )


def _gateway(health: GatewayHealth) -> Iterator[Metric]:
    clients = health.clients
    behind, queued_bytes = sum(x.behind > 0 for x in clients), sum(x.queued_bytes for x in clients)
    yield _single("gateway_clients", "Clients connected.", len(clients))
    yield _single("gateway_clients_behind", "Those owed a snapshot.", behind)
    states = Counter(x.state for x in clients)
    yield _family(
        "gateway_client_states",
        "Clients in each state.",
        ["state"],
        (([state], states[state]) for state in get_args(ClientState)),
    )
    waiting_s = max((x.waiting_s for x in clients), default=0)
    yield _single("gateway_waiting_seconds", "The longest wait for any client.", waiting_s)
    yield _single("gateway_queued_bytes", "Waiting for clients.", queued_bytes)
    yield _single("gateway_upstream", "Channels held for clients.", health.upstream)
    yield _family(
        "gateway_subscribers",
        "Subscriptions to a channel.",
        ("market", "channel"),
        (((x.market or "", x.channel), x.clients) for x in health.subscriptions),
    )
    yield _single("gateway_deliveries_total", "Messages sent.", health.deliveries)
    yield _single(
        "gateway_conflations_total", "Backlogs replaced by a snapshot.", health.conflations
    )
    yield _single("gateway_dismissals_total", "Clients sent away.", health.dismissals)
    yield _single("gateway_refusals_total", "Connections past a limit.", health.refusals)
