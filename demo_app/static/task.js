// One task, open for editing. Each field is saved by itself.

import { address } from "./api.js";
import { voteButton } from "./board.js";
import { description, saveDraft, unsaved } from "./description.js";
import { h, icon } from "./dom.js";
import { restoreButton, trashed } from "./trash.js";
import { STATUSES, adder, editable, hue, iconButton, select } from "./widgets.js";

export function taskView(panel) {
  const id = panel.task;
  const task = panel.find("task", id);
  const close = () => panel.show({ task: null }, task ? id : "tab-Board");
  const back = h("button.quiet", { id: panel.id("back"), onclick: close }, icon("back"), "Board");
  if (!task) return h("div.view.narrow", { key: id }, h("div.actions", {}, back), gone(panel, id));
  const set = (field) => (value) => panel.act("edit_task", { id, [field]: value });
  async function copy() {
    const made = await panel.act("copy_task", { id });
    if (made) panel.openTask(made.id);
  }
  async function remove() {
    if (await panel.remove("task", id)) panel.show({ task: null }, "tab-Board");
  }
  return h(
    "div.view.narrow",
    { key: id, onkeydown: (event) => void (event.key === "Escape" && close()) },
    h(
      "div.actions",
      {},
      back,
      voteButton(panel, task),
      iconButton("copy", "Duplicate task", copy),
      iconButton("trash", "Delete task", remove),
    ),
    editable("input.inline.heading", { "aria-label": "Title" }, task.title, set("title")),
    fields(panel, task, set),
    description(panel, task),
    labels(panel, task),
    attachments(panel, task),
    comments(panel, task),
  );
}

function gone(panel, id) {
  const deletion = trashed(panel, id, panel.project);
  return [
    h(
      "div.empty",
      {},
      h("strong", {}, "This task was deleted"),
      h("p", {}, deletion ? "It is in the trash." : "It is off the board."),
      deletion && restoreButton(panel, deletion, () => saveDraft(panel, id)),
    ),
    unsaved(panel, id),
  ];
}

function fields(panel, task, set) {
  const { people, projects, tasks } = panel.data;
  const others = tasks.filter((t) => t !== task).map((t) => ({ id: t.id, name: t.title }));
  const field = (label, name, options, chosen, none) =>
    labelled(label, select({ id: panel.id(name) }, options, chosen, set(name), none));
  const conflict = { id: "conflict", name: "In conflict: choose", disabled: true };
  return h(
    "div.fields",
    {},
    field("Status", "status", STATUSES, task.status),
    task.assignees.length > 1
      ? field("Assignee", "assignee", [conflict, ...people], conflict.id, "Nobody")
      : field("Assignee", "assignee", people, task.assignees[0], "Nobody"),
    field("Project", "project", projects, task.project),
    field("Blocked by", "blocked_by", others, task.blocked_by, "Nothing"),
  );
}

const labelled = (name, control) =>
  h("div.field", {}, h("label", { for: control.id }, name), control);
const group = (name, ...children) =>
  h("div.field", { key: name, role: "group", "aria-label": name }, name, children);

function labels(panel, task) {
  const toggles = panel.data.labels.map(({ id, name }) => {
    const on = task.labels.includes(id);
    const onclick = () => panel.act("label_task", { id: task.id, label: id, on: !on });
    const attributes = { key: id, "aria-pressed": on, onclick };
    return h(`button.chip.${hue(name)}`, attributes, on && icon("check"), name);
  });
  const none = h("p.hint", {}, "None yet. Make one in the Labels tab.");
  return group("Labels", toggles.length ? h("div.chips", {}, toggles) : none);
}

function attachments(panel, task) {
  async function upload({ target }) {
    const [file] = target.files;
    const query = new URLSearchParams({ id: task.id, name: file.name });
    await panel.act(`attachments?${query}`, file, `Cannot attach “${file.name}”`);
    target.value = "";
  }
  const rows = task.attachments.map(({ id, name, size }) =>
    h(
      "div.file",
      { key: id },
      icon("file"),
      h("a", { href: address(panel.name, `attachments/${id}`), download: true }, name),
      h("span.hint", {}, size < 1000 ? `${size} B` : `${Math.round(size / 1000)} kB`),
      iconButton("close", `Remove ${name}`, () =>
        panel.act("detach", { id: task.id, attachment: id }),
      ),
    ),
  );
  const input = h("input.unseen", { type: "file", onchange: upload });
  return group("Attachments", rows, h("label.button", {}, icon("plus"), "Attach a file", input));
}

function comments(panel, task) {
  const when = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
  const rows = task.comments.map(({ id, text, author, created }) =>
    h(
      "div.comment",
      { key: id },
      h("strong", {}, panel.nameOf("person", author) ?? "Anonymous"),
      h("time.hint", { datetime: created }, when.format(new Date(created))),
      iconButton("trash", "Delete comment", () => panel.remove("comment", id)),
      h("p", {}, text),
    ),
  );
  const author = panel.find("person", panel.author)?.id;
  const choose = (id) => panel.show({ author: id });
  const add = (comment) => panel.act("add_comment", { task: task.id, author, comment });
  return group(
    "Comments",
    rows,
    h(
      "div.toolbar",
      {},
      select({ "aria-label": "Comment as" }, panel.data.people, author, choose, "Anonymous"),
      adder("New comment", add, 5000),
    ),
  );
}
