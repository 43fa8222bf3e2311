// Whether consumers keep up, and the state of each connection.

import { chart } from "./chart.js";
import { h } from "./dom.js";
import { compact, count, duration, NONE } from "./format.js";
import { badge, truncated, lag, panel, table, counter } from "./widgets.js";

const POINTS_MIN = 60;
const [QUEUED, DROPPED, CONSUMED, MEDIAN, P99] = [0, 1, 2, 3, 4];

function markets(row) {
  const more = row.count - row.markets.length;
  return (row.markets.join(", ") || "no market") + (more ? ` and ${count(more)} more` : "");
}

const TONES = { keeping_up: null, stopped: "bad", dropping: "bad", slow_handler: "warn", behind: "warn" };

/** What the header says of the worst of the streams in trouble, as [tone, text]. */
export function streamVerdict({ name, state, count: total }) {
  const others = total > 1 ? `, and ${count(total - 1)} more` : "";
  return [TONES[state], `stream ${name}: ${state.replace("_", " ")}${others}`];
}

function handlerTime({ handler_s: total, handler_share: share }) {
  return total == null ? NONE : h("span", { title: `${duration(total)} in all` }, `${count(100 * share, 1)}%`);
}

const STREAMS = [
  ["Stream", (row) => [h("span.faint", `${row.number} `), row.name ?? h("span.narrow", row.markets[0])], "name"],
  ["State", (row) => badge(TONES[row.state] ?? "good", row.state.replace("_", " "))],
  ["Markets", (row) => truncated(markets(row)), "wide spare"],
  ["Waiting", (row) => (row.waiting_s ? duration(row.waiting_s) : NONE), "num"],
  ["In handler", handlerTime, "num"],
  ["Queued", (row) => [counter(row.queued), h("span.faint", ` / ${compact(row.capacity)}`)], "num spare"],
  ["Dropped", (row) => [counter(row.dropped), row.dropped > 0 && ` (${count(100 * row.overrun_rate, 2)}%)`], "num spare"],
  // A stopped stream's ages are from before it stopped, and would look healthy.
  ["Median age", (row) => (row.state === "stopped" ? NONE : duration(row.age_median_s)), "num price spare"],
  ["p99 age", (row) => (row.state === "stopped" ? NONE : duration(row.age_p99_s)), "num price spare"],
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
  const options = { none: "No stream is open in this process.", rowClass: (row) => TONES[row.state], key: (row) => row.number };
  return [
    panel("Streams", "troubled first", table(STREAMS, streams, options)),
    h(
      "div.two",
      plot("Queue depth", [[QUEUED, "accent", "events waiting"]], number, 10),
      plot("Event age when consumed", [[P99, "accent", "p99"], [MEDIAN, "second", "median"]], duration, 1e-4),
      plot("Overruns", [[DROPPED, "bad", "dropped a second"]], number, 10),
      plot("Throughput", [[CONSUMED, "accent", "consumed a second"]], number, 10),
    ),
    panel("Connections", null, table(CONNECTIONS, connections, { rowClass: (row) => (row.connected ? null : "bad") })),
  ];
}
