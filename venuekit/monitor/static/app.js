// Fetches the data of the current view twice a second, and draws the page.

import { backpressure, streamVerdict } from "./backpressure.js";
import { h, patch } from "./dom.js";
import { clock, count } from "./format.js";
import { gateway } from "./gateway.js";
import { market } from "./market.js";
import { markets } from "./markets.js";
import { currentParams, hashFor, rememberParams, show, viewHash } from "./navigation.js";
import { badge } from "./widgets.js";
import { positions } from "./positions.js";

const SAMPLE_MS = 500;
const HIDDEN_SAMPLE_MS = 2000;
const RETRY_MS = 1000;
const TIMEOUT_MS = 2500;
const VIEWS = { markets, market, positions, backpressure, gateway };
const THEMES = ["auto", "light", "dark"];

// `status` is connecting, live, lost or locked. The page is grey unless it is live.
const state = { status: "connecting", sample: null, sampledMs: null, refused: false };
let request, timer;

const page = {
  get params() {
    return currentParams();
  },
  go(changes) {
    history.replaceState(null, "", hashFor({ ...page.params, ...changes }));
    refresh();
  },
};

async function refresh() {
  clearTimeout(timer);
  request?.abort();
  const current = (request = new AbortController());
  rememberParams(state.sample?.views[0]);
  const token = sessionStorage.getItem("token");
  const askedMs = Date.now();
  let status = "lost";
  try {
    const reply = await fetch(`sample?${new URLSearchParams(page.params)}`, {
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.any([current.signal, AbortSignal.timeout(TIMEOUT_MS)]),
    });
    if (reply.status === 401) {
      state.refused ||= token != null;
      sessionStorage.removeItem("token");
      return draw("locked");
    }
    if (reply.ok) {
      Object.assign(state, { sample: await reply.json(), sampledMs: askedMs, refused: false });
      // Timers stop while the machine sleeps, so a reply can be old without having timed out.
      if (Date.now() - askedMs <= TIMEOUT_MS) status = "live";
    }
  } catch {
    if (current.signal.aborted) return;
  }
  // A hidden tab keeps asking, because its title is the alarm.
  timer = setTimeout(refresh, document.hidden ? HIDDEN_SAMPLE_MS : status === "live" ? SAMPLE_MS : RETRY_MS);
  draw(status);
}

/** The header's summary of books and positions, as [tone, text] pairs. */
function verdicts({ markets: total, synchronized, troubled, accounts, certain_accounts: certain, uncertain_assets: uncertain, stream, slow_clients: slow }) {
  const found = [];
  const incomplete = troubled - (total - synchronized);
  if (total) found.push([synchronized < total ? "warn" : "good", `${count(synchronized)} of ${count(total)} synchronized`]);
  if (incomplete) found.push(["warn", `${count(incomplete)} missing a channel`]);
  if (accounts) found.push(certain < accounts || uncertain ? ["warn", "positions uncertain"] : ["good", "positions certain"]);
  if (stream) found.push(streamVerdict(stream));
  if (slow) found.push(["warn", `${count(slow)} slow ${slow > 1 ? "clients" : "client"}`]);
  return found;
}

/** The warnings to show above every view, as [title, text] pairs. */
function banners({ status, sample, sampledMs }) {
  if (status === "lost") {
    const since = sampledMs ? `what is shown is from ${clock(sampledMs)}, and cannot be trusted` : "there is no answer";
    return [["Connection lost", `${since}. Reconnecting…`]];
  }
  if (status !== "live") return [];
  const { halted, breaches, drift, unpublished, recording_error: recording } = sample.summary;
  return [
    ["New risk is halted", halted],
    ["Limit breached", breaches.join("; ")],
    ["Position drifted", drift && `at ${clock(drift.time_ms)} in ${drift.subject}, ${drift.detail}${drift.others ? ` (and ${count(drift.others)} earlier)` : ""}`],
    ["Nothing is published", unpublished],
    ["Recording has stopped", recording],
  ].filter(([, text]) => text);
}

/** Says whether the data is live, so that nobody mistakes a replay for the current market. */
function sourceBadge({ status, sample }) {
  if (status === "lost") return badge("bad", "connection lost");
  if (status !== "live") return badge("plain", status);
  if (document.hidden) return badge("plain", "paused");
  const { replayed } = sample.summary;
  if (replayed == null) return badge("good", "live");
  return badge("warn", replayed < 1 ? `replay at ${Math.floor(100 * replayed)}%, not live` : "end of replay, not live");
}

function header({ status, sample }) {
  const current = sample?.view === "market" ? "markets" : sample?.view;
  const tab = (view) => h("a", { href: viewHash(view), "aria-current": view === current && "page" }, view);
  const theme = document.documentElement.dataset.theme;
  return h(
    "header.top",
    h("span.brand", h("img", { src: "static/icon.svg", alt: "" }), "venuekit"),
    h("nav", sample?.views.filter((view) => view !== "market").map(tab)),
    h(
      "div.verdicts",
      status === "live" && verdicts(sample.summary).map((each) => badge(...each)),
      sourceBadge({ status, sample }),
    ),
    h("button.theme", { title: "Change the theme", onclick: () => setTheme(THEMES.indexOf(theme) + 1) }, `${theme} theme`),
  );
}

function tokenForm() {
  const onsubmit = (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", event.target.elements.token.value.trim());
    event.target.reset();
    event.target.elements.token.focus();
    refresh();
  };
  return h(
    "form.panel.unlock",
    { onsubmit },
    h("label", { for: "token" }, "This dashboard needs its token."),
    h("input", { id: "token", type: "password", required: "", pattern: "\\s*[!-~]+\\s*", title: "ASCII characters, with no space", autofocus: "" }),
    h("button", "Open"),
    h("p.ask", { role: "alert" }, state.refused && "That token was refused. Check it, and enter it again."),
    h("p.faint", "It is the value of VENUEKIT_DASHBOARD_TOKEN where the server was started, or the token given to serve_dashboard. This tab keeps it until it closes."),
  );
}

function draw(status) {
  state.status = status;
  const { sample } = state;
  const view = status === "locked" ? tokenForm() : sample && VIEWS[sample.view](sample.data, page, sample.summary);
  const stale = status === "live" ? document.hidden : status !== "locked";
  const place = status === "locked" ? status : `${sample?.view} ${sample?.data.market}`;
  const alerts = banners(state);
  const bannerNodes = alerts.map(([title, text]) => h("p.banner", h("strong", `${title}:`), " ", text));
  const pinned = h("div.pinned", header(state), h("div", { role: "alert" }, bannerNodes));
  show(place, () => patch(document.body, [pinned, h("main", { key: place, class: stale && "stale" }, view)]));
  const troubles = status === "live" ? verdicts(sample.summary).filter(([tone]) => tone !== "good").map(([, text]) => text) : [];
  document.title = [...alerts.map(([title]) => title), ...troubles, "venuekit"].join(" · ");
}

function setTheme(index) {
  const theme = THEMES[index % THEMES.length] ?? "auto";
  localStorage.setItem("theme", (document.documentElement.dataset.theme = theme));
  draw(state.status);
}

addEventListener("hashchange", refresh);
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
