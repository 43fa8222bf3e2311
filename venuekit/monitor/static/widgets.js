// The widgets that the views share.

import { h } from "./dom.js";
import { age, clock, count, exact, NONE, decimalPlaces } from "./format.js";
import { hashFor } from "./navigation.js";

const TONES = { synchronized: "good", disconnected: "bad", ended: "bad" };

/** A coloured label. Each tone also has its own shape, for colour-blind readers. */
export function badge(tone, text) {
  return h("span.badge", { class: tone }, text);
}

export function toneOf(state) {
  return TONES[state] ?? "warn";
}

export function reasonText({ reason, detail }) {
  return [reason, detail].filter(Boolean).join(": ");
}

/** How far behind its venue a channel is, highlighted if that is why it is not synchronized. */
export function lag(row) {
  return h("span", { class: row.reason === "lagging" ? "late" : null }, age(row.lag_s && Math.max(row.lag_s, 0)));
}

export function marketLink(market) {
  const at = market.indexOf(":") + 1;
  const href = hashFor({ view: "market", market });
  return h("a.market", { href, key: market }, h("span.faint", market.slice(0, at)), market.slice(at));
}

export function panel(title, aside, ...body) {
  return h("section.panel", { "aria-label": title }, h("header", h("h2", title), h("div.aside", aside)), body);
}

export function empty(text) {
  return h("p.empty", text);
}

export function figures(...entries) {
  const figure = ([label, value, tone]) => h("div", { class: tone }, h("dt", label), h("dd", value));
  return h("dl.figures", entries.map(figure));
}

/**
 * A column is [heading, cell(row), classes]. The class `spare` hides it on a narrow screen.
 * `spans(row)` maps a heading to its cell's colspan on a wide screen. 0 hides the cell.
 * `key(row)` identifies a row, so that focus and selection follow it when the order changes.
 */
export function table(columns, rows, { none = "None.", rowClass = () => null, spans = () => ({}), key = (row) => row.market } = {}) {
  if (!rows.length) return empty(none);
  const heading = ([text, , classes]) => h("th", { class: classes, scope: "col" }, text);
  const cells = (row) =>
    columns.map(([text, cell, classes]) => {
      const span = spans(row)[text];
      return h(span === 0 ? "td.covered" : "td", { class: classes, colspan: span || null }, cell(row));
    });
  const body = rows.map((row) => h("tr", { class: rowClass(row), key: key(row) }, cells(row)));
  return h("div.scroll", h("table", h("thead", h("tr", columns.map(heading))), h("tbody", body)));
}

export function truncated(text) {
  return h("span.clip", { title: text }, text);
}

export function counter(value) {
  return h("span", { class: value ? null : "faint" }, count(value));
}

/** A market's best bid or ask, with as many decimals as the other has. */
export function bestPrice(row, side) {
  return row[side] ? exact(row[side][0], decimalPlaces([row.bid?.[0], row.ask?.[0], row.spread])) : NONE;
}

/** On a narrow screen the ask goes under the bid, so that long prices leave room for the name. */
export const PRICE_COLUMNS = [
  ["Bid", (row) => [bestPrice(row, "bid"), h("div.narrow.under", bestPrice(row, "ask"))], "num price both"],
  ["Ask", (row) => bestPrice(row, "ask"), "num price spare"],
];

export function timeline(entries, none, subject = (each) => each.subject) {
  const entry = (each) =>
    h(
      "li",
      { key: `${each.time_ms} ${each.subject}` },
      h("time", clock(each.time_ms)),
      h("div", h("span.subject", subject(each)), badge(each.tone, each.kind), h("p", each.detail)),
    );
  return entries.length ? h("ol.timeline", { tabindex: 0 }, entries.map(entry)) : empty(none);
}

/** Paging buttons, if the rows do not fit on one page. `parameter` holds the page in the URL. */
export function pager({ total, page_size: size, page: at }, page, parameter = "page") {
  const turn = (by, text, name, disabled) =>
    h("button", { "aria-label": name, disabled, onclick: () => page.go({ [parameter]: at + by }) }, text);
  const range = `${count(at * size + 1)}–${count(Math.min((at + 1) * size, total))} of ${count(total)}`;
  return total > size && h("span.pager", range, turn(-1, "‹", "Previous page", !at), turn(1, "›", "Next page", (at + 1) * size >= total));
}

export function filterAndPager(data, page, label) {
  return [
    h("input", {
      type: "search",
      name: "filter",
      placeholder: label,
      "aria-label": label,
      maxlength: 200,
      autocomplete: "off",
      spellcheck: "false",
      value: page.params.filter ?? "",
      oninput: (event) => page.go({ filter: event.target.value, page: 0 }),
    }),
    pager(data, page),
  ];
}
