// A device's frame: its name, its online switch, its tabs.

import { boardView } from "./board.js";
import { h } from "./dom.js";
import { labelsView, peopleView, projectsView } from "./lists.js";
import { membersView } from "./members.js";
import { notices } from "./notices.js";
import { taskView } from "./task.js";
import { trashView } from "./trash.js";
import { count, deviceIcon } from "./widgets.js";

const TABS = {
  Board: (panel) => (panel.task ? taskView(panel) : boardView(panel)),
  Projects: projectsView,
  People: peopleView,
  Labels: labelsView,
  Trash: trashView,
  Devices: membersView,
};

export function deviceView(panel) {
  const { name, link, trash } = panel.data;
  const online = link !== "offline";
  const toggle = () => panel.act("online", { online: !online });
  const tab = (title) =>
    h(
      "button",
      {
        id: panel.id(`tab-${title}`),
        "aria-current": title === panel.tab,
        onclick: () => panel.show({ tab: title, task: null }),
      },
      title,
      title === "Trash" && trash.length > 0 && h("span.count", {}, trash.length),
    );
  return h(
    `section.device.${link}`,
    { id: panel.id("device"), "aria-label": name, "data-region": true, tabindex: -1 },
    h(
      "header",
      {},
      h("span.badge", {}, deviceIcon(name)),
      h("div.grow", {}, h("h2", {}, name), h("p.link-state", {}, linkState(panel.data))),
      h("button.switch", { role: "switch", "aria-checked": online, onclick: toggle }, "Online"),
    ),
    h("nav", { "aria-label": `Views of ${name}` }, Object.keys(TABS).map(tab)),
    notices(panel),
    TABS[panel.tab](panel),
  );
}

function linkState({ link, unsent }) {
  const waiting = unsent ? ` · ${count(unsent, "change")} to send` : "";
  return {
    synced: "In sync",
    syncing: "Syncing…",
    offline: `Offline${waiting}`,
    failing: `Not connected${waiting}`,
    excluded: "Out of the group",
  }[link];
}
