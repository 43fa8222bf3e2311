// One market: its ladder, depth, trades, and the same pair elsewhere.

import { chart } from "./chart.js";
import { h } from "./dom.js";
import { age, clock, compact, count, exact, mid, NONE, decimalPlaces, spreadBp } from "./format.js";
import { viewHash } from "./navigation.js";
import { badge, bestPrice, PRICE_COLUMNS, empty, figures, lag, marketLink, panel, table, counter, timeline, toneOf, reasonText } from "./widgets.js";

const LADDER_LEVELS = 13;
const WITHHELD = { lagging: "No prices: the book is behind the venue", halted: "No prices: the venue has halted this market" };

function withRunningTotals(levels) {
  let total = 0;
  return levels.map(([price, size]) => ({ price, size, total: (total += Number(size)) }));
}

/** A size in the billions would push the price out of its panel, so it is abbreviated. */
function sizeText(text, decimals) {
  if (Number(text) < 1e9) return exact(text, decimals);
  return h("span", { title: exact(text) }, `≈${compact(Number(text), 4)}`);
}

function ladder({ bids, asks, row }) {
  const [below, above] = [bids, asks].map((side) => withRunningTotals(side.slice(0, LADDER_LEVELS)));
  const all = [...below, ...above];
  const [pricePlaces, sizePlaces] = ["price", "size"].map((key) => decimalPlaces(all.map((level) => level[key])));
  const largest = Math.max(...all.map((level) => level.total));
  const levelRow = (side) => (level) =>
    h(
      "tr",
      { class: side, "--share": `${((100 * level.total) / largest).toFixed(1)}%` },
      h("td.num", exact(level.price, pricePlaces)),
      h("td.num", sizeText(level.size, sizePlaces)),
      h("td.num.faint", largest < 1e7 ? count(level.total, Math.min(sizePlaces, 4)) : compact(level.total, 4)),
    );
  const middle = `asks ↑  spread ${exact(row.spread)} · ${spreadBp(row)} bp  ↓ bids`;
  return h(
    "table.ladder",
    h("thead", h("tr", ["Price", "Size", "Total"].map((text) => h("th.num", text)))),
    h("tbody", above.reverse().map(levelRow("ask")), h("tr.middle", h("td", { colspan: 3 }, middle)), below.map(levelRow("bid"))),
  );
}

function depth({ bids, asks }) {
  if (!bids.length || !asks.length) return empty("One side of the book is empty.");
  const centre = (Number(bids[0][0]) + Number(asks[0][0])) / 2;
  // Plot only the range that both sides cover, or the shorter side would look empty beyond it.
  const halfRange = Math.min(centre - Number(bids.at(-1)[0]), Number(asks.at(-1)[0]) - centre) || 1;
  const steps = (levels, edge) => {
    const points = [];
    for (const { price, total } of withRunningTotals(levels)) {
      const x = 0.5 + (Number(price) - centre) / (2 * halfRange);
      if (Math.abs(x - 0.5) > 0.5001) break;
      points.push([x, points.at(-1)?.[1] ?? 0], [x, total]);
    }
    return [...points, [edge, points.at(-1)?.[1] ?? 0]];
  };
  const decimals = Math.min(decimalPlaces([...bids, ...asks].map(([price]) => price)), 20);
  return chart({
    name: "Total size by price",
    series: [{ tone: "bid", points: steps(bids, 0) }, { tone: "ask", points: steps(asks, 1) }],
    xLabels: [`bids to ${count(centre - halfRange, decimals)}`, count(centre, decimals), `asks to ${count(centre + halfRange, decimals)}`],
    format: (value) => compact(value),
    yMaxAtLeast: 1e-12,
  });
}

function trades(data) {
  if (!data.trades) return empty("This feed does not take this market's trades. Add “trades” to its channels.");
  const [pricePlaces, sizePlaces] = [2, 3].map((at) => decimalPlaces(data.trades.map((each) => each[at])));
  const columns = [
    ["Time", ([time]) => clock(time), "faint"],
    ["Taker", ([, side]) => h("span", { class: side === "buy" ? "bid" : "ask" }, side)],
    ["Price", ([, , price]) => exact(price, pricePlaces), "num"],
    ["Size", ([, , , size]) => sizeText(size, sizePlaces), "num"],
  ];
  // Trades keep arriving on a channel that is behind, so the newest one here may be old.
  const channel = data.channels.find((each) => each.channel === "trades" && each.state !== "synchronized");
  return [
    channel && h("p.caution", badge(toneOf(channel.state), "not current"), h("br"), h("span.faint", reasonText(channel) || channel.state)),
    h("div", { class: channel && "stale" }, table(columns, data.trades, { none: "None since this page was opened." })),
  ];
}

function peers(data) {
  const ownMid = mid(data.row);
  const offsetBp = (row) => (ownMid && mid(row) && row.market !== data.market ? count(1e4 * (mid(row) / ownMid - 1), 2) : NONE);
  const columns = [
    ["Market", (row) => marketLink(row.market), "name"],
    ["State", (row) => badge(toneOf(row.state), row.state)],
    ...PRICE_COLUMNS,
    ["Mid ± bp", offsetBp, "num spare"],
  ];
  if (data.peers.length < 2) return empty("This feed has the pair nowhere else.");
  return table(columns, data.peers, { rowClass: (row) => (row.market === data.market ? "own" : null) });
}

const CHANNELS = [
  ["Channel", (row) => row.channel],
  ["State", (row) => badge(toneOf(row.state), [row.state, row.reason].filter(Boolean).join(", "))],
  ["Age", (row) => age(row.age_s), "num short spare"],
  ["Lag", lag, "num short"],
  ["Messages", (row) => count(row.messages), "num spare"],
  ["Gaps", (row) => counter(row.gaps), "num"],
];

export function market(data) {
  const { row } = data;
  const title = (...rest) => h("div.title", h("a", { href: viewHash("markets") }, "‹ Markets"), h("h1", data.market), rest);
  if (!row) return [title(), empty("This feed does not have that market.")];
  const tradesAge = data.channels.find((each) => each.channel === "trades")?.age_s;
  const withheld = h(
    "div.withheld",
    h("strong", row.channel === "book" ? (WITHHELD[row.reason] ?? "No prices: the book is not synchronized") : "This feed does not take this market's book"),
    h("p", reasonText(row)),
  );
  return [
    title(badge(toneOf(row.state), row.state), h("span.faint", reasonText(row))),
    figures(
      ["Bid", bestPrice(row, "bid")],
      ["Ask", bestPrice(row, "ask")],
      ["Spread", exact(row.spread)],
      ["Age", age(row.age_s)],
      ["Lag", lag(row)],
      ["Messages/s", count(row.rate_per_s)],
      ["Resyncs", count(row.resyncs)],
    ),
    h(
      "div.three",
      panel("Ladder", "sizes in the venue's unit", data.bids ? ladder(data) : withheld),
      h(
        "div.stack",
        panel("Depth", null, data.bids ? depth(data) : withheld),
        panel("The same pair", null, peers(data)),
        panel("Changes of state", null, timeline(data.timeline, "None yet.", () => null)),
        panel("Channels", null, table(CHANNELS, data.channels)),
      ),
      panel("Trades", tradesAge == null ? "newest first" : `last heard ${age(tradesAge)} ago`, trades(data)),
    ),
  ];
}
