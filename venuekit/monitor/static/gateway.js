// A gateway's clients, and what they subscribe to.

import { h } from "./dom.js";
import { count, NONE } from "./format.js";
import { badge, figures, filterAndPager, marketLink, panel, table, counter } from "./widgets.js";

const CLIENTS = [
  ["Client", (row) => row.peer],
  ["State", (row) => (row.behind ? badge("warn", `behind on ${count(row.behind)}`) : badge("good", "keeping up"))],
  ["Protocol", (row) => row.protocol ?? NONE, "spare"],
  ["Subscriptions", (row) => count(row.subscriptions), "num spare"],
  ["Queued bytes", (row) => counter(row.queued_bytes), "num"],
];

const SUBSCRIPTIONS = [
  ["Market", (row) => (row.market ? marketLink(row.market) : "all"), "name"],
  ["Channel", (row) => row.channel],
  ["Clients", (row) => count(row.clients), "num"],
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
    h(
      "div.two",
      panel(
        "Clients",
        filterAndPager(data, page, "Filter by address or market"),
        table(CLIENTS, data.rows, { none, rowClass: (row) => (row.behind ? "warn" : null) }),
      ),
      panel("Subscriptions", shown, table(SUBSCRIPTIONS, subscriptions, { none })),
    ),
  ];
}
