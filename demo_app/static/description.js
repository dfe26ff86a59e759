// A task's description, which several devices may edit at once.
// A draft remembers the text that it began from. The server gets both, and so applies only what
// was typed here, even if a sync has changed the description meanwhile.

import { h } from "./dom.js";

export function description(panel, { id, notes }) {
  const draft = panel.drafts.get(id);
  const behind = draft && draft.loaded !== notes;
  function oninput({ target }) {
    const loaded = panel.drafts.get(id)?.loaded ?? target.defaultValue;
    panel.drafts.set(id, { loaded, typed: target.value });
    panel.draw();
  }
  function onkeydown(event) {
    if (event.key !== "Escape" || event.isComposing || !panel.drafts.delete(id)) return;
    event.stopPropagation();
    panel.draw();
  }
  const save = () => saveDraft(panel, id);
  const editor = { id: panel.id("notes"), rows: 4, maxlength: 5000, oninput, onkeydown };
  return h(
    "div.field.description",
    { key: "description" },
    h("label", { for: editor.id }, "Description"),
    h("span.hint", { role: "status" }, behind && "Also edited elsewhere"),
    draft && h("button.quiet", { onclick: save }, behind ? "Keep both" : "Save"),
    h("textarea", { ...editor, onblur: save }, draft?.typed ?? notes),
  );
}

/** A draft that cannot be saved stays, as does what is typed while it is on its way. */
export function saveDraft(panel, id) {
  return panel.inTurn(async () => {
    if (!panel.drafts.has(id) || !panel.find("task", id)) return;
    const { loaded, typed } = panel.drafts.get(id);
    const edit = { id, notes: typed, loaded };
    if (!(await panel.act("edit_task", edit, "Cannot save the description"))) return;
    const latest = panel.drafts.get(id)?.typed ?? typed;
    if (latest === typed) panel.drafts.delete(id);
    else panel.drafts.set(id, { loaded: typed, typed: latest });
    panel.draw();
  });
}

/** What was being typed when the task was deleted. */
export function unsaved(panel, id) {
  const draft = panel.drafts.get(id);
  const text = draft && h("textarea", { readonly: true, rows: 4 }, draft.typed);
  return draft && h("label.field", {}, "Your unsaved description", text);
}
