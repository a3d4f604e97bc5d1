// A list of form rows that can grow and shrink.

import { button, h } from "./dom.js";

/** Each row is {parts, read}. Focus follows what is added, and stays in the list on a removal. */
export function rowList(noun, initial, onchange = () => {}) {
  const node = h("div.rows", { tabindex: -1 });
  const rows = new Map();

  function insert(row, before = null) {
    const remove = () => {
      rows.delete(line);
      line.remove();
      node.focus();
      onchange();
    };
    const line = h("div.row", {}, row.parts, button("Remove", remove, { class: "remove", "aria-label": `Remove ${row.noun ?? noun}` }));
    rows.set(line, row);
    return node.insertBefore(line, before);
  }

  initial.forEach((row) => insert(row));
  return {
    node,
    read: () => [...node.children].map((line, index) => rows.get(line).read(index)),
    all: () => [...node.children].map((line) => rows.get(line)),
    add(row, before) {
      insert(row, before).querySelector("input, select").focus();
      onchange();
    },
  };
}
