// The references among the tour's objects, as one device's database has them now.

import { h } from "./dom.js";
import { deviceIcon } from "./widgets.js";

const [WIDTH, HEIGHT, BOX, TALL] = [250, 124, 76, 30];

export function picture(panel, ids) {
  const hidden = (key) =>
    panel.data.deletions.some(({ object, status }) => object === ids[key] && status === "pending");
  const tasks = ["A", "B", "C"].filter((key) => panel.find("task", ids[key]));
  const people = ["X", "Y"].filter((key) => panel.find("person", ids[key]) || hidden(key));
  const y = (key, column) => (HEIGHT * (column.indexOf(key) + 0.5)) / column.length;
  const arrows = tasks.flatMap((task) => {
    const { assignees } = panel.find("task", ids[task]);
    const targets = people.filter((person) => assignees.includes(ids[person]));
    return targets.map((person) => ({ task, person, conflict: assignees.length > 1 }));
  });

  function arrow({ task, person, conflict }) {
    const from = y(task, tasks);
    const to = y(person, people) + Math.sign(from - y(person, people)) * 6;
    const [left, middle, right] = [BOX + 1, WIDTH / 2, WIDTH - BOX - 3];
    const d = `M${left} ${from}C${middle} ${from} ${middle} ${to} ${right} ${to}m-6 -4l6 4l-6 4`;
    return h(conflict ? "path.arrow.conflict" : "path.arrow", { key: task + person, d });
  }
  const box = (kind, label, x, middle) =>
    h(
      `g.box.${kind}`,
      { key: label },
      h("rect", {
        x,
        y: middle - TALL / 2,
        width: BOX,
        height: TALL,
        rx: kind === "task" ? 6 : 15,
      }),
      h("text", { x: x + BOX / 2, y: middle + 4 }, label),
    );
  const description = [
    ...arrows.map((a) => `${a.task} refers to ${a.person}${a.conflict ? ", in conflict" : ""}`),
    ...people.filter(hidden).map((key) => `${key} is hidden`),
  ];
  return h(
    "figure.picture",
    { key: panel.name },
    h(
      "figcaption",
      {},
      deviceIcon(panel.name),
      panel.name,
      panel.data.link === "offline" && h("span.chip", {}, "offline"),
    ),
    h(
      "svg",
      {
        viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
        role: "img",
        "aria-label": `On the ${panel.name}: ${description.join("; ") || "no references"}`,
      },
      arrows.map(arrow),
      tasks.map((key) => box("task", `Task ${key}`, 1, y(key, tasks))),
      people.map((key) =>
        box(
          hidden(key) ? "person.hidden" : "person",
          `Person ${key}`,
          WIDTH - BOX - 1,
          y(key, people),
        ),
      ),
    ),
  );
}
