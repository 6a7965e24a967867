// This module builds and updates elements. Strings only ever become text nodes and attribute
// values, never markup.

/** @typedef {Record<string, string | number>} Attributes */
/** @typedef {Element | string} Child */

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 */
export function byId(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`#${id} is no ${kind.name}`);
  return found;
}

/** @param {string} id */
export const htmlById = (id) => byId(id, HTMLElement);

/** @type {(element: Element, name: string, value: string) => void} */
function set(element, name, value) {
  // The content security policy refuses a style attribute, but not the style object.
  if (name === "style" && element instanceof HTMLElement) element.style.cssText = value;
  else element.setAttribute(name, value);
}

/** @type {(element: Element, attributes: Attributes, children: Child[]) => Element} */
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) set(element, name, String(value));
  element.append(...children);
  return element;
}

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => Element} */
export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes?: Attributes, ...children: Child[]) => Element} */
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @param {string} why */
export const empty = (why) => html("p", { class: "empty" }, why);

/** @type {(node: Node, index: number) => string} */
const identity = (node, index) =>
  `${node.nodeName} ${(node instanceof Element && node.getAttribute("data-key")) || index}`;

/**
 * Makes these the parent's children. An element that is there already, by its `data-key` or else
 * its place, is changed and not replaced, so that a click, the focus or a selection survives.
 * @param {Element} parent
 * @param {(Node | string)[]} children
 */
export function show(parent, ...children) {
  const before = new Map([...parent.childNodes].map((node, at) => [identity(node, at), node]));
  const nodes = children.map((child, at) => {
    const fresh = typeof child === "string" ? new Text(child) : child;
    const name = identity(fresh, at);
    const kept = before.get(name);
    before.delete(name);
    if (kept && !kept.isEqualNode(fresh)) copy(fresh, kept);
    return kept ?? fresh;
  });
  for (const node of before.values()) node.remove();
  nodes.forEach((node, at) => {
    const present = parent.childNodes[at] ?? null;
    if (present !== node) parent.insertBefore(node, present);
  });
}

/** @type {(from: Node, to: Node) => void} */
function copy(from, to) {
  if (from instanceof Element && to instanceof Element) {
    for (const name of to.getAttributeNames())
      if (!from.hasAttribute(name)) to.removeAttribute(name);
    for (const { name, value } of from.attributes) set(to, name, value);
    show(to, ...from.childNodes);
  } else {
    to.nodeValue = from.nodeValue;
  }
}

/**
 * Handles clicks on whatever in `parent` has the attribute, with that attribute's value.
 * @type {(parent: HTMLElement, attribute: string, handle: (value: string, event: MouseEvent) => unknown) => void}
 */
export function onClick(parent, attribute, handle) {
  parent.addEventListener("click", (event) => {
    const found = event.target instanceof Element && event.target.closest(`[${attribute}]`);
    if (found) handle(found.getAttribute(attribute) ?? "", event);
  });
}
