// Building the page. Names from users' files only ever become text nodes, or an encoded part of a link.

export const $ = (id) => document.getElementById(id);

// h("td.number", "231 V") is a cell of that class. A plain object among the children sets properties.
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes.filter(Boolean));
  for (const child of children.flat()) {
    if (child?.constructor === Object) Object.assign(node, child);
    else if (child || child === 0) node.append(child);
  }
  return node;
}

// Only what has changed is replaced, so that a selection or the focus outlives an update.
export function fill(node, children) {
  children.forEach((child, k) => {
    const old = node.children[k];
    if (!old) node.append(child);
    else if (!old.isEqualNode(child)) patch(old, child);
  });
  while (node.children.length > children.length) node.lastElementChild.remove();
}

function patch(old, fresh) {
  const onlyElements = (node) => node.children.length === node.childNodes.length;
  if (old.cloneNode().isEqualNode(fresh.cloneNode()) && onlyElements(old) && onlyElements(fresh)) fill(old, [...fresh.children]);
  else old.replaceWith(fresh);
}

// A heading that ends in ">" stands over numbers.
export function table(headings, rows) {
  const heads = headings.map((text) => (text.endsWith(">") ? h("th.number", text.slice(0, -1)) : h("th", text)));
  return h("table", h("thead", h("tr", heads)), h("tbody", rows));
}

export function meter(percent, look) {
  const bar = h(`i.${look}`);
  bar.style.width = `${Math.min(percent, 100).toFixed(0)}%`;
  return h("span.meter", bar);
}

export const tile = (title, value, look, ...note) => h("div", h("span", title), h(`b.${look}`, value), h("small", ...note));

export const linkTo = (kind, name) => h("a", { href: `#${new URLSearchParams({ [kind]: name })}` }, name);
export const linked = (kind) => new URLSearchParams(location.hash.slice(1)).get(kind);

export async function get(route, query) {
  const reply = await fetch(`api/${route}${query ? `?${new URLSearchParams(query)}` : ""}`, { signal: AbortSignal.timeout(5000) });
  if (!reply.ok) throw Object.assign(new Error(route), { status: reply.status });
  return reply.json();
}

// Buttons that act as one choice. `changed` gets the value of the one that is pressed.
export function choice(node, options, changed) {
  const press = (value) => [...node.children].forEach((button) => button.setAttribute("aria-pressed", button.value === value));
  node.replaceChildren(...options.map(([value, text]) => h("button", { type: "button", value, onclick: () => (press(value), changed(value)) }, text)));
  node.hidden = options.length < 2;
  press(options[0][0]);
}
