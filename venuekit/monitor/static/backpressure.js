// Whether consumers keep up, and the state of each connection.

import { chart } from "./chart.js";
import { h } from "./dom.js";
import { compact, count, duration } from "./format.js";
import { badge, truncated, lag, panel, table, counter } from "./widgets.js";

const POINTS_MIN = 60;
const [QUEUED, DROPPED, CONSUMED, MEDIAN, P99] = [0, 1, 2, 3, 4];

function markets(row) {
  const more = row.count - row.markets.length;
  return (row.markets.join(", ") || "no market") + (more ? ` and ${count(more)} more` : "");
}

const STREAMS = [
  ["Stream", (row) => row.number],
  ["Markets", (row) => truncated(markets(row)), "wide spare"],
  ["Queued", (row) => counter(row.queued), "num"],
  ["Capacity", (row) => count(row.capacity), "num spare"],
  ["Dropped", (row) => counter(row.dropped), "num"],
  ["Share dropped", (row) => `${count(100 * row.overrun_rate, 2)}%`, "num spare"],
  ["Median age", (row) => duration(row.age_median_s), "num price spare"],
  ["p99 age", (row) => duration(row.age_p99_s), "num price"],
];

const CONNECTIONS = [
  ["Venue", (row) => [row.venue, h("span.faint", row.segment && ` ${row.segment}`)]],
  ["State", (row) => (row.connected ? badge("good", "connected") : badge("bad", "disconnected"))],
  ["Subscriptions", (row) => count(row.subscriptions), "num spare"],
  ["Round trip", (row) => duration(row.round_trip_s), "num spare"],
  ["Lag", lag, "num"],
  ["Reconnects", (row) => counter(row.reconnects), "num"],
  ["Unreadable frames", (row) => counter(row.unreadable), "num spare"],
];

export function backpressure({ history, step_s: step, streams, connections }) {
  const span = Math.ceil(Math.max(history.length, POINTS_MIN) / POINTS_MIN) * POINTS_MIN;
  const points = (field) => history.map((each, at) => [1 - (history.length - 1 - at) / span, each[field]]);
  const xLabels = [`${span * step} s ago`, `${(span * step) / 2} s ago`, "now"];
  const plot = (name, lines, format, yMaxAtLeast) => {
    const series = lines.map(([field, tone]) => ({ tone, points: points(field) }));
    const now = ([field, tone, label]) => h("span.key", { class: tone }, label, " ", h("b", format(history.at(-1)?.[field])));
    return panel(name, lines.map(now), chart({ name, series, xLabels, format, yMaxAtLeast }));
  };
  const number = (value) => (value >= 1e4 ? compact(value) : count(value));
  return [
    h(
      "div.two",
      plot("Queue depth", [[QUEUED, "accent", "events waiting"]], number, 10),
      plot("Event age when consumed", [[P99, "accent", "p99"], [MEDIAN, "second", "median"]], duration, 1e-4),
      plot("Overruns", [[DROPPED, "bad", "dropped a second"]], number, 10),
      plot("Throughput", [[CONSUMED, "accent", "consumed a second"]], number, 10),
    ),
    panel("Streams", "fullest first", table(STREAMS, streams, { none: "No stream is open in this process." })),
    panel("Connections", null, table(CONNECTIONS, connections, { rowClass: (row) => (row.connected ? null : "bad") })),
  ];
}
