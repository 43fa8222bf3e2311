// Net by asset against its limit, with the breakdown, the accounts, and what has happened.

import { h } from "./dom.js";
import { age, amount, clock, count, duration, money, NONE } from "./format.js";
import { badge, truncated, filterAndPager, pager, panel, table, timeline, reasonText } from "./widgets.js";

const NEAR_SHARE = 0.8;

function stateBadge(row) {
  if (!row.certain) return badge("warn", "uncertain");
  return row.breaches?.length ? badge("bad", "breach") : badge("good", "certain");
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

function profit(row, name) {
  return row.settle && row[name] != null ? [money(row[name], 2), h("span.faint", ` ${row.settle}`)] : NONE;
}

/** Builds a cell from a function for each kind of row: an asset, a position, and a limit that was passed. */
const byRowKind = (ofAsset, ofPosition, ofBreach) => (row) => (row.asset ? ofAsset : row.rule ? ofBreach : ofPosition)?.(row);
const isGross = (breach) => breach.rule === "max_gross";

const ASSETS = [
  ["Asset, account", byRowKind((row) => row.asset, (row) => row.account, (row) => row.place ?? "all accounts"), "name"],
  [
    "State, market",
    byRowKind(
      (row) => [stateBadge(row), h("small.narrow", row.reason)],
      (row) => [h("span.held", row.market), row.certain ? !row.netted && badge("plain", "not netted") : stateBadge(row)],
      (row) => badge("bad", `past ${row.rule}`),
    ),
    "state",
  ],
  ["Net", byRowKind((row) => amount(row.net), (row) => amount(row.quantity), (row) => [amount(row.value), isGross(row) && h("div.faint", "gross")]), "num short"],
  ["Limit", byRowKind((row) => (row.max_net ? `±${amount(row.max_net)}` : NONE), null, (row) => (isGross(row) ? "" : "±") + amount(row.limit)), "num"],
  ["Use of limit", byRowKind(gauge), "wide spare"],
  ["Gross", byRowKind((row) => amount(row.gross) + (row.max_gross ? ` of ${amount(row.max_gross)}` : "")), "num spare"],
  ["Entry", byRowKind(null, (row) => row.entry_prices.map((each) => money(each, 5)).join(" / ") || NONE), "num sparest"],
  ["Mark", byRowKind(null, (row) => money(row.mark_price, 5)), "num sparest"],
  ["Unrealised", byRowKind(null, (row) => profit(row, "unrealised")), "num spare"],
  ["Realised", byRowKind(null, (row) => profit(row, "realised")), "num sparest"],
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
  const rows = data.rows.flatMap((row) => [row, ...row.breaches, ...row.positions]);
  const rowClass = (row) => (row.rule ? "passed bad" : !row.asset ? "part" : !row.certain ? "whole warn" : row.breaches.length ? "whole bad" : "whole");
  const none = page.params.filter ? "No asset matches the filter." : "Nothing is known to be held, and nothing has a limit.";
  return h(
    "div.split",
    h(
      "div.stack",
      panel("Net by asset", filterAndPager(data, page, "Filter by asset"), table(ASSETS, rows, { none, rowClass, key: (row) => row.asset ?? `${row.place ?? row.account} ${row.rule ?? row.market}` })),
      panel("Accounts", null, table(ACCOUNTS, data.accounts, { rowClass: (row) => (row.certain ? null : "warn"), key: (row) => `${row.account} ${row.segment}` })),
      panel("Fills", "newest first", table(FILLS, data.fills.slice(0, 12), { none: "None yet.", key: (each) => each.time_ms })),
    ),
    h(
      "div.stack.tall",
      panel("Drift, breaches and halts", pager(data.alerts, page, "alerts"), timeline(data.alerts.rows, "None yet.")),
      panel("Changes of account state", null, timeline(data.account_changes, "None yet.")),
    ),
  );
}
