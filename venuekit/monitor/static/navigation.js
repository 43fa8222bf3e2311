// The URL holds the view and its filter. A view that is opened again is as it was left.

const lastParams = new Map();
const visits = new Map();
let shown = {};

export function hashFor(params) {
  return `#${new URLSearchParams(Object.entries(params).filter(([, value]) => value))}`;
}

export function currentParams() {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

export function rememberParams(defaultView) {
  const params = currentParams();
  lastParams.set(params.view ?? defaultView, params);
}

/** A link to a view, with the filter and the page that it had last. */
export function viewHash(view) {
  return hashFor({ view, ...lastParams.get(view) });
}

function controlName(node) {
  return `${node.closest("section")?.ariaLabel} ${node.getAttribute("href") ?? node.ariaLabel}`;
}

/** Calls `draw`. If that shows another place, restores its scroll position and its focus. */
export function show(place, draw) {
  if (place === shown.place) return draw();
  shown.scrollY = scrollY;
  visits.set(shown.place, shown);
  shown = visits.get(place) ?? { place, scrollY: 0 };
  draw();
  scrollTo(0, shown.scrollY);
  const controls = [...document.querySelectorAll("main :is(a, input, button)")];
  const control = controls.find((node) => controlName(node) === shown.focus);
  (document.querySelector("[autofocus]") ?? control)?.focus({ preventScroll: true });
}

history.scrollRestoration = "manual";
addEventListener("focusin", ({ target }) => {
  if (target.closest?.("main")) shown.focus = controlName(target);
});
