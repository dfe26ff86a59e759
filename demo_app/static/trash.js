// The Trash tab: deleted tasks and projects, which any device can restore.

import { h, icon } from "./dom.js";
import { ask, count, iconButton } from "./widgets.js";

const DAY = 86_400_000;

export function trashView(panel) {
  const { trash } = panel.data;
  const rows = trash.toReversed().map((one) =>
    h(
      "li",
      { key: one.id },
      h("div.grow", {}, h("strong", {}, one.name), facts(one)),
      restoreButton(panel, one),
      iconButton("trash", `Delete ${one.name} for good`, () =>
        empty(panel, [one], `Delete “${one.name}” for good?`, "Delete for good"),
      ),
    ),
  );
  const emptyAll = () => empty(panel, trash, "Empty the trash?", "Empty the trash");
  return h(
    "div.view.narrow",
    { key: "trash" },
    rows.length
      ? [
          h("ul.rows", {}, rows),
          h("div.buttons", {}, h("button", { onclick: emptyAll }, "Empty the trash")),
          h("p.hint", {}, "All devices share it. A restore beats an emptying at the same time."),
        ]
      : h(
          "p.empty",
          {},
          h("strong", {}, "The trash is empty"),
          "Deleted tasks and projects wait here for 30 days.",
        ),
  );
}

function facts({ table, size, author, expires }) {
  const days = Math.max(1, Math.round((new Date(expires) - Date.now()) / DAY));
  const parts = size > 1 ? ` with ${count(size - 1, table === "task" ? "comment" : "item")}` : "";
  return [
    h("p.hint", {}, `A ${table}${parts}, deleted on ${author}`),
    h("p.hint", {}, `${count(days, "day")} left`),
  ];
}

/** The deletion in the trash that took this object, by itself or with its project. */
export function trashed(panel, id, project) {
  const of = (object) => panel.data.trash.find((one) => one.object === object);
  return of(id) ?? of(project);
}

export function restoreButton(panel, { id, name }, restored = () => {}) {
  async function onclick() {
    if (await panel.act("restore", { id }, `Cannot restore “${name}”`)) restored();
  }
  return h("button", { "aria-label": `Restore ${name}`, onclick }, icon("undo"), "Restore");
}

/** It names the deletions, so as to spare one that arrives while the question is open. */
async function empty(panel, deletions, title, action) {
  const text = `${count(deletions.length, "item")} will go from every device. There is no undo.`;
  if (await ask({ title, text, action, danger: true })) {
    await panel.act("empty_trash", { ids: deletions.map(({ id }) => id) });
  }
}
