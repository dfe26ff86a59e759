// Small pieces that several views use.

import { h, icon, render } from "./dom.js";

export const STATUSES = [
  { id: "todo", name: "To do" },
  { id: "doing", name: "In progress" },
  { id: "done", name: "Done" },
];

export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
export const listed = (names) => new Intl.ListFormat("en-GB").format(names);
export const hue = (name) => `hue-${[...name].reduce((n, c) => n + c.codePointAt(0), 0) % 7}`;
export const deviceIcon = (name) =>
  icon(["phone", "tablet", "hub"].find((kind) => name.includes(kind)) ?? "laptop");

export function avatar(name) {
  const initial = [...name.split(/\s+/).at(-1)][0] ?? "?";
  return h(`span.avatar.${hue(name)}`, { role: "img", "aria-label": name, title: name }, initial);
}

export function iconButton(name, label, onclick) {
  return h(
    "button.quiet",
    { type: "button", "aria-label": label, title: label, onclick },
    icon(name),
  );
}

/** `options` have an id and a name. With `none`, that text is offered for null. */
export function select(attributes, options, chosen, choose, none) {
  const all = none ? [{ id: "", name: none }, ...options] : options;
  return h(
    "select",
    { ...attributes, onchange: (event) => choose(event.target.value || null) },
    all.map(({ id, name, disabled }) =>
      h("option", { key: id, value: id, disabled, selected: id === (chosen ?? "") }, name),
    ),
  );
}

/** Text that is saved on Enter or on leaving it. Escape takes the edit back. */
export function editable(selector, attributes, text, save) {
  const handlers = {
    async onchange({ target }) {
      const typed = target.value;
      const saved = await save(typed);
      // Refused text stays to be corrected, unless there is none.
      if (target.value === typed && (saved || !typed.trim())) target.value = target.defaultValue;
    },
    onkeydown(event) {
      const { key, target } = event;
      if (key !== "Escape" || target.value === target.defaultValue) return;
      target.value = target.defaultValue;
      event.stopPropagation();
    },
  };
  return h(selector, { maxlength: 200, ...attributes, ...handlers, value: text });
}

/** A one-line form. If `add` fails, the text comes back. */
export function adder(label, add, maxlength = 200) {
  async function onsubmit(event) {
    event.preventDefault();
    const input = event.target.elements.text;
    const typed = input.value;
    input.value = "";
    if (!(await add(typed)) && !input.value) input.value = typed;
  }
  const input = { name: "text", required: true, autocomplete: "off", maxlength };
  return h(
    "form.adder",
    { onsubmit },
    h("input", { ...input, "aria-label": label, placeholder: label }),
    h("button", {}, icon("plus"), "Add"),
  );
}

/**
 * Asks before a grave step. Resolves to false, or to the text of `input` or of the button pressed.
 * `or` is a more drastic choice than `action`.
 */
export function ask({ title, text, action, or, danger, input }) {
  const dialog = document.getElementById("dialog");
  const field = input && h("input", { required: true, autocomplete: "off", spellcheck: "false" });
  const onsubmit = (event) => {
    event.preventDefault();
    dialog.close(action);
  };
  render(dialog);
  render(
    dialog,
    h(
      "form",
      { onsubmit },
      h("h2", { id: "dialog-title" }, title),
      h("p", {}, text),
      field && h("label.field", {}, input, field),
      h(
        "div.buttons",
        {},
        h("button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
        or && h("button.drastic", { type: "button", onclick: () => dialog.close(or) }, or),
        h(danger ? "button.danger" : "button.primary", {}, action),
      ),
    ),
  );
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => resolve(dialog.returnValue !== "" && (field?.value ?? dialog.returnValue));
  });
}
