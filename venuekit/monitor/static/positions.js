// Net by asset against its limit, with the breakdown, the accounts, and what has happened.

import { h } from "./dom.js";
import { age, amount, clock, count, duration, money, NONE } from "./format.js";
import { badge, truncated, filterAndPager, panel, table, timeline, reasonText } from "./widgets.js";

const NEAR_SHARE = 0.8;

function stateBadge(row) {
  if (!row.certain) return badge("warn", "uncertain");
  return row.breached ? badge("bad", "breach") : badge("good", "certain");
}

/** A bar for the net position: short to the left, long to the right, and the limit at each end. */
function gauge(row) {
  if (row.net == null) return truncated(reasonText(row));
  if (row.max_net == null) return h("span.faint", "no limit on net");
  const share = Number(row.net) && Number(row.net) / Number(row.max_net);
  const [size, shown] = [Math.abs(share), 50 * Math.min(Math.abs(share), 1)];
  const bar = h("i", { "--from": `${share < 0 ? 50 - shown : 50}%`, "--share": `${shown}%` });
  const tone = size > 1 ? "bad" : size >= NEAR_SHARE ? "warn" : null;
  const words = share ? `${count(100 * size)}% ${share < 0 ? "short" : "long"}` : "flat";
  return h("span.usage", { class: tone }, h("span.gauge", bar), h("span", words));
}

/** Builds a cell from one function for an asset's row and another for its positions' rows. */
const byRowKind = (ofAsset, ofPosition) => (row) => (row.asset ? ofAsset : ofPosition)?.(row);

const ASSETS = [
  ["Asset, account", byRowKind((row) => row.asset, (row) => [row.account, h("small.narrow", row.market)]), "name"],
  ["State, market", byRowKind((row) => [stateBadge(row), h("small.narrow", row.reason)], (row) => [h("span.spare", row.market), row.certain ? !row.netted && badge("plain", "not netted") : stateBadge(row)]), "state"],
  ["Net", byRowKind((row) => amount(row.net), (row) => amount(row.quantity)), "num short"],
  ["Limit", byRowKind((row) => (row.max_net ? `±${amount(row.max_net)}` : NONE)), "num"],
  ["Use of limit", byRowKind(gauge), "wide spare"],
  ["Gross", byRowKind((row) => amount(row.gross) + (row.max_gross ? ` of ${amount(row.max_gross)}` : "")), "num spare"],
  ["Entry", byRowKind(null, (row) => row.entry_prices.map((each) => money(each, 5)).join(" / ") || NONE), "num sparest"],
  ["Mark", byRowKind(null, (row) => money(row.mark_price, 5)), "num sparest"],
  ["Unrealised", byRowKind(null, (row) => money(row.unrealised, 2)), "num spare"],
  ["Realised", byRowKind(null, (row) => money(row.realised, 2)), "num sparest"],
];

function coverage(row) {
  return `covers ${row.covers.join(", ") || "no positions"}` + (row.omits.length ? `; not ${row.omits.join(", ")}` : "");
}

const ACCOUNTS = [
  ["Account", (row) => [row.account, h("span.faint", row.segment && ` ${row.segment}`)], "name"],
  ["Venue", (row) => row.venue, "sparest"],
  ["State", (row) => [stateBadge(row), h("small.narrow", row.reason)], "state"],
  ["Reason, or coverage", (row) => truncated(reasonText(row) || coverage(row)), "wide spare"],
  ["Stream", (row) => (row.streaming ? "up" : badge("warn", "down"))],
  ["Fill latency", (row) => duration(row.fill_latency_s), "num spare"],
  ["Confirmed", (row) => (row.confirmed_age_s == null ? "never" : `${age(row.confirmed_age_s)} ago`), "num price"],
  ["Clock offset", (row) => duration(row.clock_offset_s), "num sparest"],
];

const FILLS = [
  ["Time", (each) => clock(each.time_ms), "faint"],
  ["Account", (each) => each.subject],
  ["Fill", (each) => each.detail, "prose"],
];

export function positions(data, page) {
  const rows = data.rows.flatMap((row) => [row, ...row.positions]);
  const rowClass = (row) => (!row.asset ? "part" : !row.certain ? "whole warn" : row.breached ? "whole bad" : "whole");
  const none = page.params.filter ? "No asset matches the filter." : "Nothing is known to be held, and nothing has a limit.";
  return h(
    "div.split",
    h(
      "div.stack",
      panel("Net by asset", filterAndPager(data, page, "Filter by asset"), table(ASSETS, rows, { none, rowClass })),
      panel("Accounts", null, table(ACCOUNTS, data.accounts, { rowClass: (row) => (row.certain ? null : "warn") })),
      panel("Fills", "newest first", table(FILLS, data.fills.slice(0, 12), { none: "None yet." })),
    ),
    panel("Drift, breaches and halts", "newest first", timeline(data.alerts, "None yet.")),
  );
}
