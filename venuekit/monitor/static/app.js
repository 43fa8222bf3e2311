// Asks for a sample of the view that is showing, twice a second, and draws it.

import { backpressure } from "./backpressure.js";
import { h, patch } from "./dom.js";
import { clock, count } from "./format.js";
import { gateway } from "./gateway.js";
import { market } from "./market.js";
import { markets } from "./markets.js";
import { address, badge } from "./parts.js";
import { positions } from "./positions.js";

const SAMPLE_MS = 500;
const RETRY_MS = 1000;
const PATIENCE_MS = 2500;
const VIEWS = { markets, market, positions, backpressure, gateway };
const THEMES = ["auto", "light", "dark"];

// `link` is connecting, live, paused, lost or locked. Only what is live is drawn in colour.
const state = { link: "connecting", sample: null, sampledMs: null };
let request, timer;

const page = {
  get params() {
    return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  },
  go(changes) {
    history.replaceState(null, "", address({ ...page.params, ...changes }));
    refresh();
  },
};

async function refresh() {
  clearTimeout(timer);
  request?.abort();
  const own = (request = new AbortController());
  if (document.hidden) return draw("paused");
  const token = sessionStorage.getItem("token");
  const askedMs = Date.now();
  let link = "lost";
  try {
    const reply = await fetch(`sample?${new URLSearchParams(page.params)}`, {
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.any([own.signal, AbortSignal.timeout(PATIENCE_MS)]),
    });
    if (reply.status === 401) return draw("locked");
    if (reply.ok) {
      Object.assign(state, { sample: await reply.json(), sampledMs: askedMs });
      // The timeout stands still while this machine sleeps, and the reply may be from before that.
      if (Date.now() - askedMs <= PATIENCE_MS) link = "live";
    }
  } catch {
    if (own.signal.aborted) return;
  }
  timer = setTimeout(refresh, link === "live" ? SAMPLE_MS : RETRY_MS);
  draw(link);
}

/** [tone, words] for the books and the positions, whichever view is showing. */
function verdicts({ markets: total, synchronized, troubled, accounts, certain_accounts: certain, uncertain_assets: doubted }) {
  const found = [];
  const partly = troubled - (total - synchronized);
  if (total) found.push([synchronized < total ? "warn" : "good", `${count(synchronized)} of ${count(total)} synchronized`]);
  if (partly) found.push(["warn", `${count(partly)} missing a channel`]);
  if (accounts) found.push(certain < accounts || doubted ? ["warn", "positions uncertain"] : ["good", "positions certain"]);
  return found;
}

/** [lead, words] for each banner. */
function alarms({ link, sample, sampledMs }) {
  if (link === "lost") {
    const since = sampledMs ? `what is shown is from ${clock(sampledMs)}, and cannot be trusted` : "there is no answer";
    return [["Connection lost", `${since}. Reconnecting…`]];
  }
  if (link !== "live") return [];
  const { halted, breaches, unpublished, recording_error: recording } = sample.summary;
  return [
    ["New risk is halted", halted],
    ["Limit breached", !halted && breaches.join("; ")],
    ["Nothing is published", unpublished],
    ["Recording has stopped", recording],
  ].filter(([, words]) => words);
}

/** A recording's prices are right, but they are not the market's now. */
function source({ link, sample }) {
  if (link === "lost") return badge("bad", "connection lost");
  if (link !== "live") return badge("plain", link);
  const { replayed } = sample.summary;
  if (replayed == null) return badge("good", "live");
  return badge("warn", replayed < 1 ? `replay at ${Math.floor(100 * replayed)}%, not live` : "end of replay, not live");
}

function header({ link, sample }) {
  const current = sample?.view === "market" ? "markets" : sample?.view;
  const tab = (view) => h("a", { href: address({ view }), "aria-current": view === current && "page" }, view);
  const theme = document.documentElement.dataset.theme;
  return h(
    "header.top",
    h("span.brand", h("img", { src: "static/icon.svg", alt: "" }), "venuekit"),
    h("nav", sample?.views.filter((view) => view !== "market").map(tab)),
    h(
      "div.verdicts",
      link === "live" && verdicts(sample.summary).map((each) => badge(...each)),
      source({ link, sample }),
    ),
    h("button.theme", { title: "Change the theme", onclick: () => setTheme(THEMES.indexOf(theme) + 1) }, `${theme} theme`),
  );
}

function unlock() {
  const onsubmit = (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", event.target.elements.token.value.trim());
    refresh();
  };
  const refused = sessionStorage.getItem("token") != null;
  return h(
    "form.panel.unlock",
    { onsubmit },
    h("label", { for: "token" }, "This dashboard needs its token."),
    h("input", { id: "token", type: "password", required: "", pattern: "\\s*[!-~]+\\s*", autofocus: "" }),
    h("button", "Open"),
    h("p.ask", { role: "alert" }, refused && "That token was refused."),
  );
}

function draw(link) {
  state.link = link;
  const { sample } = state;
  const view = link === "locked" ? unlock() : sample && VIEWS[sample.view](sample.data, page, sample.summary);
  const stale = link !== "live" && link !== "locked";
  const raised = alarms(state);
  const banners = raised.map(([lead, words]) => h("p.banner", h("strong", `${lead}:`), " ", words));
  patch(document.body, [h("div.pinned", header(state), h("div", { role: "alert" }, banners)), h("main", { class: stale && "stale" }, view)]);
  const troubles = link === "live" ? verdicts(sample.summary).filter(([tone]) => tone !== "good").map(([, words]) => words) : [];
  document.title = [...raised.map(([lead]) => lead), ...troubles, "venuekit"].join(" · ");
}

function setTheme(index) {
  const theme = THEMES[index % THEMES.length] ?? "auto";
  localStorage.setItem("theme", (document.documentElement.dataset.theme = theme));
  draw(state.link);
}

addEventListener("hashchange", () => {
  scrollTo(0, 0);
  refresh();
});
addEventListener("keydown", (event) => {
  const filter = document.querySelector("input[type=search]");
  if (event.key === "/" && filter && event.target !== filter) {
    event.preventDefault();
    filter.focus();
  }
});
document.addEventListener("visibilitychange", refresh);
setTheme(THEMES.indexOf(localStorage.getItem("theme")));
refresh();
