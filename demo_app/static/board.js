// A project's tasks in their order, in one column for each status.

import { h, icon } from "./dom.js";
import { moveByKey, moveByPointer } from "./moving.js";
import { STATUSES, adder, avatar, count, hue, select } from "./widgets.js";

export function boardView(panel) {
  const { projects, tasks } = panel.data;
  const project = panel.find("project", panel.project) ?? projects[0];
  if (!project) {
    return h(
      "div.view",
      { key: "no-projects" },
      h(
        "p.empty",
        {},
        h("strong", {}, "No projects yet"),
        "Tasks live in a project. Name the first.",
      ),
      adder("New project", (name) => panel.act("add_project", { name })),
    );
  }
  panel.project = project.id; // So that a project made elsewhere does not take its place.
  const own = tasks.filter((task) => task.project === project.id);
  return h(
    "div.view",
    { key: "board" },
    h(
      "div.toolbar",
      {},
      select({ "aria-label": "Project" }, projects, project.id, (id) =>
        panel.show({ project: id }),
      ),
      adder("New task", (title) => panel.act("add_task", { title, project: project.id })),
    ),
    own.length
      ? h(
          "div.columns",
          {},
          STATUSES.map((status) => column(panel, status, own)),
        )
      : h("p.empty", {}, h("strong", {}, "No tasks yet"), "Add one above. It works offline too."),
    h("p.unseen", { role: "status" }, panel.spoken),
  );
}

function column(panel, status, tasks) {
  const own = tasks.filter((task) => task.status === status.id);
  const place = panel.drag?.place;
  const marker = (before) =>
    place?.status === status.id && place.before === before && h("div.marker", {});
  return h(
    `div.column.${status.id}`,
    { key: status.id, role: "group", "aria-label": status.name, "data-status": status.id },
    h("h3", {}, status.name, h("span.count", {}, own.length)),
    own.map((task) => [marker(task.id), card(panel, task)]),
    marker(undefined),
  );
}

function card(panel, task) {
  const { id, title } = task;
  const grip = {
    id: panel.id(`grip-${id}`),
    "aria-label": `Move ${title}`,
    title: "Drag it, or press the arrow keys",
    onkeydown: (event) => moveByKey(event, panel, id),
  };
  return h(
    panel.drag?.id === id ? "div.card.lifted" : "div.card",
    { key: id, "data-task": id, onpointerdown: (event) => moveByPointer(event, panel, id) },
    summary(panel, task),
    voteButton(panel, task),
    h("button.grip.quiet", grip, icon("grip")),
  );
}

export function voteButton(panel, { id, title, votes }) {
  const attributes = {
    id: panel.id(`vote-${id}`),
    "aria-label": `Vote for ${title}, which has ${count(votes, "vote")}`,
    title: "Add a vote",
    onclick: () => panel.act("vote", { id }),
  };
  return h(votes ? "button.vote.quiet.voted" : "button.vote.quiet", attributes, icon("up"), votes);
}

function summary(panel, task) {
  const [assignee, ...rivals] = task.assignees;
  const blocker = panel.find("task", task.blocked_by);
  const fact = (name, label, text) =>
    h("span.fact", { role: "img", "aria-label": label, title: label }, icon(name), text);
  const { attachments, comments } = task;
  return h(
    "button.summary",
    { id: panel.id(task.id), onclick: () => panel.openTask(task.id) },
    h("span.title", {}, task.title),
    h(
      "span.facts",
      {},
      blocker && blocker.status !== "done" && fact("blocked", `Blocked by ${blocker.title}`),
      attachments.length > 0 && fact("file", count(attachments.length, "file"), attachments.length),
      comments.length > 0 && fact("comment", count(comments.length, "comment"), comments.length),
      task.labels
        .map((id) => panel.nameOf("label", id))
        .sort()
        .map((name) => h(`span.chip.${hue(name)}`, {}, name)),
      rivals.length
        ? h("span.chip.conflict", {}, icon("fork"), "conflict")
        : assignee && avatar(panel.nameOf("person", assignee)),
    ),
  );
}
