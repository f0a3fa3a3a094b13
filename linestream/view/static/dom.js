// All text goes through textContent, so a name is never read as markup.

export const element = (id) => document.getElementById(id);
export const copyOf = (template) => element(template).content.firstElementChild.cloneNode(true);
export const make = (tag, className = "") => Object.assign(document.createElement(tag), { className });

export function write(node, text) {
  // Writing the same text again would end a selection that is being copied.
  if (node.textContent !== text) node.textContent = text;
}

export const say = (id, text) => write(element(id), text);

/** Give `parent` `count` children, and keep those that it has: they may have the focus. */
export function resize(parent, count, makeChild) {
  while (parent.children.length > count) parent.lastChild.remove();
  while (parent.children.length < count) parent.append(makeChild(parent.children.length));
  return parent.children;
}

export function fill(parent, texts, tagAt) {
  const children = resize(parent, texts.length, (index) => make(tagAt(index)));
  texts.forEach((text, index) => write(children[index], text));
}

const ruler = make("canvas").getContext("2d");
ruler.font = "11px system-ui, sans-serif";

/** Measure a text in pixels, in the type of the labels. */
export const widthOf = (text) => ruler.measureText(text).width;
