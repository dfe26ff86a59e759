// The Devices tab: who is in the group, and evicting and rejoining.

import { state } from "./api.js";
import { h } from "./dom.js";
import { ask, count, deviceIcon } from "./widgets.js";

export function membersView(panel) {
  const { members, file, files } = panel.data;
  // A device that has rejoined is a new member of the same name. The active ones come first.
  const sameName = Map.groupBy(members, (member) => member.name);
  const rows = [...sameName.values()].map(([member]) =>
    h(
      "li",
      { key: member.name },
      h("span.badge", {}, deviceIcon(member.name)),
      h("div.grow", {}, h("strong", {}, member.name), h("p.hint", {}, standing(member))),
      member.may_evict &&
        h(
          "button",
          { "aria-label": `Evict ${member.name}`, onclick: () => evict(panel, member) },
          "Evict",
        ),
    ),
  );
  return h(
    "div.view.narrow",
    { key: "members" },
    h("ul.rows", {}, rows),
    h(
      "p.hint",
      {},
      "A deletion is final once every device has seen it. Evict a lost one to stop waiting.",
    ),
    h("p.hint", {}, "Database: ", h("code", {}, file), ` · ${count(files, "attachment")}`),
  );
}

function standing({ active, is_self, lacks, holds_back }) {
  if (!active) return "Evicted";
  if (is_self) return "This device";
  if (holds_back) return `Holds back ${count(holds_back, "deletion")}`;
  return lacks ? `Has not confirmed ${count(lacks, "change")}` : "Up to date";
}

async function evict(panel, { name }) {
  const text =
    "The group stops waiting for it and refuses its changes. It can rejoin with its work.";
  if (await ask({ title: `Evict ${name}?`, text, action: "Evict", danger: true })) {
    await panel.act("evict", { name }, `Cannot evict ${name}`);
  }
}

export async function rejoin(panel) {
  // Beside its hub, the app makes the invitation itself.
  const text = "Ask the hub for a new invitation: run “refobjects invite” on its database.";
  const question = { title: "Rejoin the group", text, action: "Rejoin", input: "Invitation" };
  const token = state.together ? "" : await ask(question);
  if (token === false) return;
  const report = await panel.act("rejoin", { token }, "Cannot rejoin");
  if (!report) return;
  const { created, edited, deleted, recreated, skipped } = report;
  const sentences = [
    `Its work was kept: ${created} added, ${edited} edited, ${deleted} deleted.`,
    recreated ? `It brought back ${count(recreated, "deleted item")} that the work needs.` : "",
    ...skipped.map((reason) => `Left out: ${reason}`),
  ];
  panel.show({ message: { tone: "success", title: "Rejoined", text: sentences.join(" ") } });
}
