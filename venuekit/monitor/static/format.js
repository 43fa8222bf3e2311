// Prices and sizes arrive as exact strings and stay strings. Floats are only for charts and ratios.

export const NONE = "–";

export function decimalPlaces(texts) {
  return Math.max(0, ...texts.map((text) => text?.split(".")[1]?.length ?? 0));
}

/** Grouped in thousands, and padded with zeros so that a column's points line up. */
export function exact(text, decimals = 0) {
  if (text == null) return NONE;
  const [whole, fraction = ""] = text.split(".");
  const padded = fraction.padEnd(decimals, "0");
  return whole.replace(/\B(?=(\d{3})+$)/g, ",").replace("-", "−") + (padded && `.${padded}`);
}

/** Like `exact`, but a long quotient is rounded and marked with ≈. */
export function amount(text) {
  if (text == null || text.replace(/^[-0.]+|\./g, "").length <= 12) return exact(text);
  const rounded = Number(text).toLocaleString("en-US", { maximumSignificantDigits: 8 });
  return `≈${rounded.replace("-", "−")}`;
}

export function count(value, decimals = 0) {
  const options = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return value == null ? NONE : value.toLocaleString("en-US", options).replace("-", "−");
}

export function compact(value, digits = 3) {
  return value.toLocaleString("en-US", { notation: "compact", maximumSignificantDigits: digits });
}

export function duration(seconds) {
  if (seconds == null) return NONE;
  const size = Math.abs(seconds);
  if (size < 0.001) return `${count(seconds * 1e6)} µs`;
  if (size < 1) return `${count(seconds * 1e3, size < 0.01 ? 1 : 0)} ms`;
  return age(seconds);
}

/** Coarser than `duration`, so that the ages of healthy markets do not flicker. */
export function age(seconds) {
  if (seconds == null) return NONE;
  if (seconds < 100) return `${count(seconds, 1)} s`;
  return seconds < 6000 ? `${count(seconds / 60)} min` : `${count(seconds / 3600)} h`;
}

export function clock(unixMs) {
  return new Date(unixMs).toLocaleTimeString("en-GB");
}

export function mid(row) {
  return row.bid && row.ask ? (Number(row.bid[0]) + Number(row.ask[0])) / 2 : null;
}

export function spreadBp(row) {
  return mid(row) ? count((1e4 * Number(row.spread)) / Math.abs(mid(row)), 2) : NONE;
}

/** An average price or a profit, with at least two decimals and `digits` significant digits. */
export function money(text, digits) {
  if (text == null) return NONE;
  const value = Math.abs(text) < 1e-15 ? 0 : Number(text);
  return count(value, value ? Math.min(Math.max(digits - 1 - Math.floor(Math.log10(Math.abs(value))), 2), 20) : 2);
}
