// What a device has to tell its user: refusals, conflicts, and the fate of deletions.

import { h, icon } from "./dom.js";
import { rejoin } from "./members.js";
import { restoreButton, trashed } from "./trash.js";
import { iconButton, listed } from "./widgets.js";

const FIELDS = { blocked_by: "blocker", labels: "label" };
const MOST_CANCELLED = 3;

export function notices(panel) {
  const { conflicts, deletions, discarded, link, problem } = panel.data;
  const latest = new Map(deletions.map((one) => [one.object, one]));
  const cancelled = [...latest.values()]
    .filter((one) => one.cause && !panel.isDismissed(one.id))
    .filter((one) => one.table === "comment" || panel.find(one.table, one.object))
    .slice(-MOST_CANCELLED);
  return h(
    "div.notices",
    { "aria-live": "polite" },
    link === "excluded" && excluded(panel, problem),
    link === "failing" && notice("link", "warning", "alert", "Cannot sync just now", problem),
    panel.message && message(panel, panel.message),
    conflicts.map((one) => (one.kind === "unique" ? twins : rivals)(panel, one)),
    discarded.map((one) => lostEdit(panel, one)),
    cancelled.map((one) => cancellation(panel, one)),
    deletions.filter((one) => one.status === "pending").map((one) => pending(panel, one)),
  );
}

function notice(key, tone, symbol, title, text, { more, buttons, dismiss } = {}) {
  return h(
    `div.notice.${tone}`,
    { key },
    icon(symbol),
    h(
      "div.body",
      {},
      h("strong", {}, title),
      h("p", {}, text),
      more,
      buttons && h("div.buttons", {}, buttons),
    ),
    dismiss && iconButton("close", "Dismiss", dismiss),
  );
}

function excluded(panel, problem) {
  const buttons = h("button", { onclick: () => rejoin(panel) }, "Rejoin");
  const text = `${problem} Its work is safe, and rejoining sends it on.`;
  return notice("link", "error", "blocked", "This device is out of the group", text, { buttons });
}

function message(panel, { tone, title, text, referrers }) {
  const dismiss = () => panel.show({ message: null });
  const items = referrers?.map(({ table, id, field }) =>
    h("li", {}, role(panel, table, id, field)),
  );
  const symbol = tone === "error" ? "alert" : "check";
  return notice("message", tone, symbol, title, text, {
    dismiss,
    more: items && h("ul", {}, items),
  });
}

/** A reference in words: "the assignee of Task B". */
function role(panel, table, id, field) {
  return [
    `${field === "labels" ? "a" : "the"} ${FIELDS[field] ?? field} of `,
    mention(panel, table, id),
  ];
}

/** A link to a task. Any other object is only named. */
function mention(panel, table, id) {
  const name = panel.nameOf(table, id);
  if (!name) return `a ${table}`;
  if (table !== "task") return `“${name}”`;
  function onclick(event) {
    event.preventDefault();
    panel.openTask(id);
  }
  return h("a", { href: "#", onclick }, name);
}

function rivals(panel, { table, field, ids: [id], candidates }) {
  const kind = { assignee: "person", blocked_by: "task" }[field] ?? field;
  const choose = (candidate) =>
    h(
      "button",
      { key: candidate, onclick: () => panel.act("edit_task", { id, [field]: candidate }) },
      panel.nameOf(kind, candidate) ?? "Nobody",
    );
  const title = `Conflict: which ${FIELDS[field] ?? field}?`;
  const text = [mention(panel, table, id), " was changed on several devices at once. Choose one:"];
  return notice(id + field, "conflict", "fork", title, text, { buttons: candidates.map(choose) });
}

function twins(panel, { ids }) {
  // Every device keeps the same twin, so two that merge at once do not undo each other.
  const [id] = ids.toSorted();
  const title = `Conflict: ${ids.length} labels called “${panel.nameOf("label", id)}”`;
  const buttons = h("button", { onclick: () => panel.act("merge_labels", { id }) }, "Merge them");
  return notice(id, "conflict", "fork", title, "They were named on different devices.", {
    buttons,
  });
}

const subject = (table, name) => (name ? `“${name}”` : `a ${table}`);

function pending(panel, { id, table, name, waiting_for }) {
  const title = `Deleting ${subject(table, name)}`;
  if (waiting_for.length || !panel.data.trash.length) {
    const text = `Waiting to hear from ${listed(waiting_for) || "the others"}.`;
    return notice(id, "warning", "clock", title, text);
  }
  // This can last as long as the trash does.
  const text = "Something in the trash refers to it. Restoring that brings it back too.";
  const key = `${id}-held`;
  const dismiss = () => panel.dismiss(key);
  return !panel.isDismissed(key) && notice(id, "warning", "clock", title, text, { dismiss });
}

function lostEdit(panel, { table, id, name, project }) {
  const deletion = trashed(panel, id, project);
  const fate = deletion ? "It is in the trash, with your edit." : "It is gone for good.";
  const title = `You edited ${subject(table, name)}`;
  return notice(id, "warning", "trash", title, `Meanwhile another device deleted it. ${fate}`, {
    buttons: deletion && restoreButton(panel, deletion),
    dismiss: () => panel.act("dismiss", { id }),
  });
}

function cancellation(panel, deletion) {
  const { author, field, table, source } = deletion.cause;
  const restored = field === "(restored)";
  const company = source !== deletion.object && [" with ", mention(panel, table, source)];
  const how = restored
    ? [`and restored on ${author}`, company]
    : ["but meanwhile ", use(panel, deletion)];
  const text = [`Deleted on ${deletion.author}, `, how, "."];
  const dismiss = () => panel.dismiss(deletion.id);
  const what = subject(deletion.table, panel.nameOf(deletion.table, deletion.object));
  const title = `${restored ? "Restored" : "Deletion cancelled"}: ${what} is back`;
  return notice(deletion.id, "info", "undo", title, text, { dismiss });
}

/** What cancelled a deletion, in words. */
function use(panel, { object, cause: { author, table, source, field, target } }) {
  if (field === "(moved)") return [mention(panel, table, source), ` was moved on ${author}`];
  const used = target === object ? "chosen" : "a part of it was chosen";
  return [`${used} on ${author} as `, role(panel, table, source, field)];
}
