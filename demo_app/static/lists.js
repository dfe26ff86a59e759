// The tabs for projects, people and labels: add, rename, delete.

import { h } from "./dom.js";
import { adder, avatar, count, editable, hue, iconButton } from "./widgets.js";

export function projectsView(panel) {
  const [team] = panel.data.teams;
  const rename = (name) => panel.act("rename", { kind: "team", id: team.id, name });
  return listView(panel, {
    kind: "project",
    items: panel.data.projects,
    uses: (task, id) => task.project === id,
    rule: "Deleting a project deletes its tasks.",
    top: team && editable("input.inline.heading", { "aria-label": "Team name" }, team.name, rename),
  });
}

export function peopleView(panel) {
  return listView(panel, {
    kind: "person",
    items: panel.data.people,
    uses: (task, id) => task.assignees.includes(id),
    rule: "A person cannot be deleted while a task is assigned to them.",
    mark: avatar,
  });
}

export function labelsView(panel) {
  return listView(panel, {
    kind: "label",
    items: panel.data.labels,
    uses: (task, id) => task.labels.includes(id),
    rule: "Names are unique. Deleting a label takes it off its tasks.",
    mark: (name) => h(`span.swatch.${hue(name)}`, {}),
  });
}

function listView(panel, { kind, items, uses, rule, top, mark }) {
  const rows = items.map(({ id, name }) =>
    h(
      "li",
      { key: id },
      mark?.(name),
      editable("input.inline", { "aria-label": `Rename ${name}` }, name, (name) =>
        panel.act("rename", { kind, id, name }),
      ),
      h("span.hint", {}, count(panel.data.tasks.filter((task) => uses(task, id)).length, "task")),
      iconButton("trash", `Delete ${name}`, () => panel.remove(kind, id)),
    ),
  );
  return h(
    "div.view.narrow",
    { key: kind },
    top,
    adder(`New ${kind}`, (name) => panel.act(`add_${kind}`, { name })),
    rows.length
      ? h("ul.rows", {}, rows)
      : h("p.empty", {}, h("strong", {}, "Nothing here yet"), `Add the first ${kind} above.`),
    h("p.hint", {}, rule),
  );
}
