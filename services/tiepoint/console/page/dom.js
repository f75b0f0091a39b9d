// Builds elements, and brings the page up to date without losing focus or what someone has typed.
// Text only ever becomes a text node, so nothing that a user or a device says can be markup.

const SVG = new Set(["svg", "path", "rect", "text", "title"]);
const HANDLERS = ["onclick", "onsubmit", "oninput", "onchange"];

export function h(spec, ...children) {
  const [tag, ...classes] = spec.split(".");
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  const given = children[0]?.constructor === Object ? children.shift() : {};
  const className = [...classes, given.class].filter(Boolean).join(" ");
  for (const [name, value] of Object.entries({ ...given, class: className || null })) {
    if (HANDLERS.includes(name)) node[name] = value;
    else if (value !== null && value !== undefined && value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

/** Gives `shown` the children of `wanted`. One with a `key` stays the same element, so a click cannot hit another row. */
export function update(shown, wanted) {
  const identity = (node) => `${node.nodeName} ${node.getAttribute?.("key") ?? ""}`;
  const spare = new Map();
  for (const node of shown.childNodes) spare.set(identity(node), [...(spare.get(identity(node)) ?? []), node]);
  const pairs = [...wanted.childNodes].map((node) => [spare.get(identity(node))?.shift(), node]);
  for (const node of [...spare.values()].flat()) node.remove();
  pairs.forEach(([old, node], index) => {
    const here = shown.childNodes[index] ?? null;
    if (here !== (old ?? node)) shown.insertBefore(old ?? node, here);
    if (old && !old.isEqualNode(node) && old.nodeType === Node.TEXT_NODE) old.data = node.data;
    if (old?.nodeType === Node.ELEMENT_NODE) {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      for (const name of HANDLERS) old[name] = node[name];
      update(old, node);
    }
  });
}
