// Building pages. Text only ever enters the page as a text node, so it is never markup.

const SVG = new Set(["svg", "g", "rect", "line", "text", "title", "polyline", "circle"]);

/** An element. `tag` may carry classes, as in "p.note"; `on...` attributes are listeners. */
export function h(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = SVG.has(name) ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  if (classes.length) node.classList.add(...classes);
  fill(node, children);
  for (const [key, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (key.startsWith("on")) node.addEventListener(key.slice(2), value);
    else if (key === "value") node.value = String(value);
    else node.setAttribute(key, value === true ? "" : value);
  }
  return node;
}

export function fill(node, ...children) {
  const shown = children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");
  node.replaceChildren();
  for (const child of shown) node.append(child instanceof Node ? child : String(child));
  return node;
}

export const badge = (text, tone = "plain", title = null) => h(`span.badge.${tone}`, { title }, text);
export const empty = (title, hint) => h("div.empty", {}, h("strong", {}, title), hint && h("p", {}, hint));
export const button = (label, onclick, attributes = {}) => h("button", { type: "button", onclick, ...attributes }, label);
export const submit = (label, tone = "primary") => h(`button.${tone}`, { type: "submit" }, label);

export const heading = (title, subtitle, ...actions) =>
  h("header.page", {}, h("div", {}, h("h1", { tabindex: -1 }, title), subtitle && h("p.note", {}, subtitle)), h("div.actions", {}, actions));

export const card = (title, ...content) => h("section.card", {}, title && h("h2", {}, title), content);

export const facts = (named) => h("dl", {}, Object.entries(named).map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]));

/** A part of the page that shows its own loading and error states. `reload()` runs it again. */
export function loading(work) {
  const node = h("div.region");
  let latest = 0;
  node.reload = async () => {
    const turn = ++latest;
    node.setAttribute("aria-busy", "true");
    if (!node.firstChild) fill(node, h("p.loading", { role: "status" }, "Loading…"));
    let content;
    try {
      content = await work();
    } catch (error) {
      content = h("div.error", { role: "alert" }, h("span", {}, error.message), button("Try again", node.reload));
    }
    if (turn === latest) fill(node, content).removeAttribute("aria-busy");
  };
  node.reload();
  return node;
}

/** Columns are [heading, cell of a row, class]. */
export function table(label, columns, rows, footer) {
  const cells = (row) => columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row)));
  return h(
    "div.scroll",
    { tabindex: 0, role: "group", "aria-label": label },
    h(
      "table",
      {},
      h("thead", {}, h("tr", {}, columns.map(([title, , kind]) => h("th", { scope: "col", class: kind }, title)))),
      h("tbody", {}, rows.map((row) => h("tr", {}, cells(row)))),
      footer && h("tfoot", {}, h("tr", {}, cells(footer))),
    ),
  );
}

/** `content` is given a function that closes the dialog. */
export function dialog(title, content) {
  const node = h("dialog", { "aria-label": title, onclose: () => node.remove() });
  document.body.append(fill(node, h("h2", {}, title), content(() => node.close())));
  node.showModal();
  return node;
}

export function announce(message) {
  const toast = h("p", {}, message);
  document.querySelector(".toasts").append(toast);
  setTimeout(() => toast.remove(), 5000);
}
