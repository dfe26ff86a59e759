// Builds elements, and updates the page in place so that focus and half-typed text survive.
// Strings become text nodes, never markup: that is all the escaping there is to do.

const SVG = new Set(["svg", "g", "use", "path", "rect", "text", "marker"]);

/** h("a.card", {href, onclick}, "text", element, [more]). Null and false children are left out. */
export function h(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  element.handlers = {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = element.handlers[name] = value;
    else if (name === "key") element.key = value;
    else if (name.startsWith("aria-")) element.setAttribute(name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

export function icon(name) {
  return h("svg.icon", { "aria-hidden": true }, h("use", { href: `icons.svg#${name}` }));
}

/** Makes `parent` hold `children`, keeping each element that is already there. */
export function render(parent, ...children) {
  const focused = document.activeElement;
  const region = focused?.closest("[data-region]");
  patchChildren(parent, present(children));
  if (focused && document.activeElement === document.body && focused !== document.body) {
    // What had the focus has moved or gone, perhaps by an edit on another device.
    const moved = focused.isConnected ? focused : document.getElementById(focused.id);
    (moved ?? region)?.focus({ preventScroll: true });
  }
}

const present = (children) => children.flat(Infinity).filter((c) => c != null && c !== false);
const identity = (node) => `${node.nodeName} ${node.key ?? (node.id || node.classList?.[0])}`;

function patchChildren(parent, children) {
  const spare = Map.groupBy(parent.childNodes, identity);
  const wanted = children.map((child) => {
    const fresh = child instanceof Node ? child : document.createTextNode(child);
    const old = spare.get(identity(fresh))?.shift();
    return old ? patch(old, fresh) : fresh;
  });
  for (const nodes of spare.values()) nodes.forEach((node) => node.remove());
  wanted.forEach((node, at) => {
    if (parent.childNodes[at] !== node) parent.insertBefore(node, parent.childNodes[at] ?? null);
  });
}

function patch(old, fresh) {
  if (old instanceof Text) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  const isDraft = old.matches("input, textarea") && old.value !== old.defaultValue;
  const value = fresh.matches("input, textarea, select") ? fresh.value : null;
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name in { ...old.handlers, ...fresh.handlers }) old[name] = fresh.handlers[name];
  old.handlers = fresh.handlers;
  const { value: draft, selectionStart, selectionEnd } = old;
  patchChildren(old, [...fresh.childNodes]);
  const wanted = isDraft ? draft : value;
  if (value !== null && old.value !== wanted) old.value = wanted;
  if (old === document.activeElement && selectionStart != null && wanted !== draft) {
    // The caret stays with its word, whether the text has changed after it or before it.
    const shifted = (at) =>
      wanted.startsWith(draft.slice(0, at)) ? at : Math.max(0, at + wanted.length - draft.length);
    old.setSelectionRange(shifted(selectionStart), shifted(selectionEnd));
  }
  return old;
}
