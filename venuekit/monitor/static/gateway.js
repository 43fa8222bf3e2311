// A gateway's clients, and what they subscribe to.

import { h } from "./dom.js";
import { count, duration, NONE } from "./format.js";
import { badge, figures, filterAndPager, marketLink, panel, table, counter, truncated } from "./widgets.js";

const TONES = { keeping_up: null, stopped: "bad", dismissed: "bad", behind: "warn", closing: null };

function state(row) {
  return badge(TONES[row.state] ?? (row.state === "closing" ? "plain" : "good"), row.state.replace("_", " "));
}

/** The first few of a list that has `total` items. */
function few(items, total) {
  return items.join(", ") + (total > items.length ? ` and ${count(total - items.length)} more` : "");
}

const CLIENTS = [
  ["Client", (row) => [row.label, h("div.narrow", row.held[0], row.held_total > 1 && ` +${row.held_total - 1}`)], "name"],
  ["State", state],
  ["Waiting", (row) => (row.waiting_s ? duration(row.waiting_s) : NONE), "num"],
  ["Subscriptions", (row) => truncated(few(row.held, row.held_total) || NONE), "wide spare"],
  ["Protocol", (row) => row.protocol ?? NONE, "spare"],
  ["Queued bytes", (row) => counter(row.queued_bytes), "num spare"],
];

const SUBSCRIPTIONS = [
  ["Market", (row) => (row.market ? marketLink(row.market) : "all"), "name"],
  ["Channel", (row) => row.channel],
  ["Clients", (row) => count(row.clients), "num"],
  ["Held by", (row) => truncated(few(row.holders, row.holders_total)), "wide spare"],
];

export function gateway(data, page) {
  const { subscriptions, subscriptions_total: total } = data;
  const shown = total > subscriptions.length ? `the busiest ${subscriptions.length} of ${count(total)}` : "busiest first";
  const none = page.params.filter ? "None matches the filter." : "None.";
  return [
    figures(
      ["Clients", count(data.clients)],
      ["Channels upstream", count(data.upstream)],
      ["Messages delivered", count(data.deliveries)],
      ["Backlogs conflated", count(data.conflations)],
      ["Clients dismissed", count(data.dismissals)],
      ["Connections refused", count(data.refusals)],
    ),
    panel(
      "Clients",
      filterAndPager(data, page, "Filter by client or market"),
      table(CLIENTS, data.rows, { none, rowClass: (row) => TONES[row.state], key: (row) => row.number }),
    ),
    panel("Subscriptions", shown, table(SUBSCRIPTIONS, subscriptions, { none, key: (row) => `${row.channel} ${row.market}` })),
  ];
}
