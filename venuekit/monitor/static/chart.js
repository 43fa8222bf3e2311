// Plots that stretch to their panel. Labels are HTML, so that they keep their size.

import { h } from "./dom.js";

/** Rounds up to a number that suits the top of an axis. Its half is a round number too. */
function axisTop(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10].find((each) => each * power >= value) * power;
}

/** Each series has `points` of [x from 0 to 1, y]. A null y is a break in the line. */
export function chart({ name, series, xLabels, format, yMaxAtLeast }) {
  const top = axisTop(Math.max(yMaxAtLeast, ...series.flatMap(({ points }) => points.map(([, y]) => y ?? 0))));
  const place = ([x, y]) => `${(100 * x).toFixed(2)},${(100 - (100 * y) / top).toFixed(2)}`;
  const paths = series.map(({ points, tone }) => {
    const parts = unbrokenRuns(points);
    const lines = parts.map((run) => `M${run.map(place).join("L")}h0`);
    const areas = parts.map((run, at) => `${lines[at]}V100H${(100 * run[0][0]).toFixed(2)}Z`);
    return [h("path.area", { class: tone, d: areas.join("") }), h("path.line", { class: tone, d: lines.join("") })];
  });
  const grid = [0, 50, 100].map((y) => h("line", { x1: 0, x2: 100, y1: y, y2: y }));
  return h(
    "div.chart",
    h("div.up", [top, top / 2, 0].map((y) => h("span", y ? format(y) : "0"))),
    h("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": name }, grid, paths),
    h("div.across", xLabels.map((text) => h("span", text))),
  );
}

function unbrokenRuns(points) {
  const found = [[]];
  for (const point of points) point[1] == null ? found.push([]) : found.at(-1).push(point);
  return found.filter((run) => run.length);
}
