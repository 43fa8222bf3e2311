// A small virtual DOM. `patch` changes only what differs, so focus, selection and scrolling
// survive each update. Strings become text nodes or attribute values, and are never parsed as HTML.

const SVG_TAGS = new Set(["svg", "path", "line"]);

/** `h("td.num", {title}, child, ...)`. The properties may be left out, and children may nest. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const first = children[0];
  const given = first?.constructor === Object && !first.tag ? children.shift() : {};
  const props = { ...given, class: [...classes, given.class].filter(Boolean).join(" ") || null };
  return { tag, props, children: normalize(children) };
}

function normalize(children) {
  // An absent child becomes an empty text node, so its siblings are not rebuilt when it appears.
  return children.flat(Infinity).map((each) => (each?.tag ? each : each || each === 0 ? String(each) : ""));
}

/** A child with a `key` keeps its node wherever it moves. Any other is matched by its position. */
export function patch(parent, children) {
  const unused = Map.groupBy(parent.childNodes, (node) => node.identity);
  const nodes = normalize(children).map((each, at) => {
    const identity = `${each.tag} ${each.props?.key ?? at}`;
    const node = unused.get(identity)?.shift() ?? Object.assign(create(each), { identity });
    if (each.tag) update(node, each);
    else if (node.data !== each) node.data = each;
    return node;
  });
  for (const node of [...unused.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    // Moving a node takes its focus away, so the others move around the one that has it.
    if (node === next || node.contains(document.activeElement)) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function create({ tag }) {
  if (!tag) return document.createTextNode("");
  return SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
}

function update(node, { props, children }) {
  const before = node.lastProps ?? {};
  for (const name of Object.keys({ ...before, ...props })) {
    const value = props[name];
    if (value === before[name] || name === "key") continue;
    if (name.startsWith("on") || name === "value") node[name] = value ?? "";
    else if (name.startsWith("--")) node.style.setProperty(name, value ?? "");
    else if (value == null || value === false) node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  node.lastProps = props;
  patch(node, children);
}
