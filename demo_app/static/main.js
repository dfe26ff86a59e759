// The page: a heading, the tour, and each device that the server runs.

import { UNREACHABLE, start, state } from "./api.js";
import { deviceView } from "./device.js";
import { h, icon, render } from "./dom.js";
import { Panel } from "./panel.js";
import { Tour } from "./tour.js";

const panels = new Map();
const tour = new Tour(panels, draw);

function draw() {
  for (const { name } of state.devices ?? []) {
    if (!panels.has(name)) panels.set(name, new Panel(name, draw));
  }
  const pitch = state.together
    ? "Three devices, three SQLite files, one hub. Take a device offline and try to break a reference."
    : "It works offline, and syncs when it can reach its hub.";
  render(
    document.getElementById("page"),
    h(
      "header.masthead",
      {},
      h("img", { src: "logo.svg", alt: "", width: 30, height: 30 }),
      h("h1", {}, "Board ", h("span", {}, "a refobjects demo")),
      h("p", {}, pitch),
      state.together && tour.button(),
    ),
    state.lost && h("p.notice.error", { role: "alert" }, icon("alert"), UNREACHABLE),
    tour.view(),
    h(
      "main.devices",
      {},
      state.devices?.map(({ name }) => deviceView(panels.get(name))),
    ),
  );
}

start(draw);
