// The overview: every market, with trouble first.

import { h } from "./dom.js";
import { age, count, exact, NONE, spreadBp } from "./format.js";
import { badge, PRICE_COLUMNS, truncated, figures, filterAndPager, lag, marketLink, panel, table, counter, timeline, toneOf, reasonText } from "./widgets.js";

const HOLD_MS = 5000;
const TOUCH_SCREEN = matchMedia("(hover: none)");

// The order of the rows on screen, and the query that they answer.
let shown = { query: null, markets: [] };
let heldUntilMs = 0;

/**
 * Keeps the rows in place while someone may be aiming at one: for a while after the pointer moved
 * over them, and always on a touch screen, where nothing announces a tap.
 */
function inSteadyOrder(rows, query) {
  const held = shown.query === query && (TOUCH_SCREEN.matches || Date.now() < heldUntilMs);
  const ordered = held ? rows.toSorted((a, b) => shown.markets.indexOf(a.market) - shown.markets.indexOf(b.market)) : rows;
  shown = { query, markets: ordered.map((row) => row.market) };
  return ordered;
}

function reason(row) {
  const channel = row.channel === "book" ? "" : `${row.channel}, no book`;
  return [reasonText(row), channel, ...row.troubled].filter(Boolean).join(" · ");
}

/** In a row without prices, the reason spreads over the price columns. */
function spans(row) {
  return reason(row) && !row.bid && !row.ask ? { Reason: 3, Bid: 0, Ask: 0 } : {};
}

function subject({ subject: market, others }) {
  return [marketLink(market), others > 0 && h("span.faint", ` +${count(others)}`)];
}

const COLUMNS = [
  ["Market", (row) => marketLink(row.market), "name"],
  ["State", (row) => [badge(toneOf(row.state), row.state), h("small.narrow", row.reason === "lagging" ? `lagging ${age(row.lag_s)}` : (row.reason ?? row.troubled[0]))], "state"],
  ["Reason", (row) => truncated(reason(row)), "wide spare"],
  ...PRICE_COLUMNS,
  ["Spread", (row) => exact(row.spread), "num short sparest"],
  ["bp", spreadBp, "num short spare"],
  ["Age", (row) => age(row.age_s), "num short spare"],
  ["Lag", lag, "num short spare"],
  ["Msg/s", (row) => count(row.rate_per_s), "num short spare"],
  ["Gaps", (row) => counter(row.gaps), "num spare"],
  ["Resyncs", (row) => counter(row.resyncs), "num spare"],
];

export function markets(data, page, summary) {
  const { troubled } = summary;
  const rowClass = (row) => (row.state !== "synchronized" ? toneOf(row.state) : row.troubled.length ? "warn" : null);
  const none = page.params.filter ? "No market matches the filter." : "No market is subscribed yet.";
  const rows = inSteadyOrder(data.rows, `${data.page} ${data.filter}`);
  const sort = () => {
    shown.query = null;
    page.go({});
  };
  const controls = [
    h("button", { "aria-label": "Sort with trouble first", disabled: rows.every((row, at) => row === data.rows[at]), onclick: sort }, "Sort"),
    filterAndPager(data, page, "Filter by name, kind or state"),
  ];
  const onpointermove = () => (heldUntilMs = Date.now() + HOLD_MS);
  return [
    figures(
      ["Synchronized", `${count(summary.synchronized)} of ${count(summary.markets)}`],
      ["In trouble", count(troubled), troubled && "warn"],
      ["Connections up", data.connections ? `${count(data.connected)} of ${count(data.connections)}` : NONE, data.connected < data.connections && "warn"],
      ["Worst lag", age(data.lag_s_worst && Math.max(data.lag_s_worst, 0)), data.lagging && "warn"],
      ["Messages/s", count(data.rate_per_s)],
      ["Gaps", count(data.gaps)],
      ["Resyncs", count(data.resyncs)],
    ),
    h(
      "div.split",
      panel("Markets", controls, h("div", { onpointermove }, table(COLUMNS, rows, { none, rowClass, spans }))),
      panel("Changes of state", "newest first", timeline(data.timeline, "None yet.", subject)),
    ),
  ];
}
