// Labelled controls, and forms that show why they failed.

import { button, dialog, fill, h, submit } from "./dom.js";

let made = 0;

export function field(label, control, hint) {
  control.id = `field-${++made}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  return h("div.field", {}, h("label", { for: control.id }, label), control, hint && h("small", { id: `${control.id}-hint` }, hint));
}

export const input = (name, value, attributes) => h("input", { name, value, autocomplete: "off", ...attributes });

/** Options are values, or [value, label] pairs. */
export function select(name, options, value, attributes) {
  const choices = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  const node = h("select", { name, ...attributes }, choices.map(([each, label]) => h("option", { value: each }, label)));
  if (choices.some(([each]) => each === value)) node.value = value;
  return node;
}

export const checkbox = (name, label, checked) => h("label.check", {}, h("input", { type: "checkbox", name, checked }), label);

/** Null if it is empty. A name that was not edited keeps its spaces, as events have them too. */
export const trimmed = (text, old) => (text === old ? text : text.trim()) || null;

export const valuesOf = (node) => Object.fromEntries(new FormData(node));

/** `onsubmit` gets the values by name. What it throws is shown in the form. */
export function form(kind, onsubmit, ...content) {
  const problem = h("div.problem");
  const node = h(`form.${kind}`, {}, content, problem);
  node.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (node.hasAttribute("aria-busy")) return;
    node.setAttribute("aria-busy", "true");
    fill(problem);
    try {
      await onsubmit(valuesOf(node));
    } catch (error) {
      fill(problem, h("p.error", { role: "alert" }, error.message)).scrollIntoView({ block: "nearest" });
    }
    node.removeAttribute("aria-busy");
  });
  return node;
}

export function confirm(title, consequence, verb, action, tone = "danger") {
  dialog(title, (close) =>
    form(
      "stack",
      () => action().then(close),
      h("p", {}, consequence),
      h("div.actions", {}, button("Cancel", close, { autofocus: true }), submit(verb, tone)),
    ),
  );
}
