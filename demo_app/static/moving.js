// Moving a card: with the mouse, with a finger on its grip, or with the arrow keys on its grip.
// A place is a column's status, and the task to go before. Without one it is the column's end.

import { STATUSES } from "./widgets.js";

/** In pixels: how far a press moves before it is a drag, and how near an edge a drag scrolls. */
const [SLACK, EDGE] = [5, 40];

function columnOf(panel, status) {
  return panel.data.tasks.filter((one) => one.project === panel.project && one.status === status);
}

/** Where a task is now, by the indexes of its column and its row, and the column's tasks. */
function whereIs(panel, task) {
  const tasks = columnOf(panel, task.status);
  const column = STATUSES.findIndex(({ id }) => id === task.status);
  return { column, row: tasks.indexOf(task), tasks };
}

/** `choose` gives the place once the earlier moves are done, so each quick key press counts. */
function move(panel, id, choose) {
  return panel.inTurn(async () => {
    const task = panel.find("task", id);
    const place = task && choose(task);
    if (!place) return;
    const { row, tasks } = whereIs(panel, task);
    if (place.status === task.status && place.before === tasks[row + 1]?.id) return;
    await panel.act("move_task", { id, ...place }, `Cannot move “${task.title}”`);
    announce(panel, panel.find("task", id));
  });
}

function announce(panel, task) {
  if (!task) return;
  const { column, row, tasks } = whereIs(panel, task);
  const spoken = `${task.title}: ${row + 1} of ${tasks.length} in ${STATUSES[column].name}`;
  panel.show({ spoken });
  document.getElementById(panel.id(task.id))?.scrollIntoView({ block: "nearest" });
}

const ARROWS = {
  ArrowUp: ({ column, row }) => (row ? [column, row - 1] : [column - 1, Infinity]),
  ArrowDown: ({ column, row, tasks }) =>
    row + 1 < tasks.length ? [column, row + 1] : [column + 1, 0],
  ArrowLeft: ({ column, row }) => [column - 1, row],
  ArrowRight: ({ column, row }) => [column + 1, row],
};

export function moveByKey(event, panel, id) {
  const step = ARROWS[event.key];
  if (!step || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  move(panel, id, (task) => {
    const [column, row] = step(whereIs(panel, task));
    const status = STATUSES[column]?.id;
    const others = columnOf(panel, status).filter((one) => one !== task);
    return status && { status, before: others[row]?.id };
  });
}

/** Follows a press on a card. While it is a drag, `panel.drag` has the task and the place. */
export function moveByPointer(press, panel, id) {
  // Anywhere but on the grip, a finger scrolls.
  const takesHold = press.pointerType === "mouse" || press.target.closest(".grip");
  if (press.button || !press.isPrimary || !takesHold) return;
  const card = press.currentTarget;
  const view = card.closest(".view");
  const listening = new AbortController();
  let pointer = press;
  let ghost = null;

  function aim() {
    const drag = { id, place: placeAt(view, pointer, id) };
    if (JSON.stringify(drag) !== JSON.stringify(panel.drag)) panel.show({ drag });
  }
  function everyFrame() {
    if (listening.signal.aborted) return;
    scrollNearEdge(view, pointer.clientY);
    aim();
    requestAnimationFrame(everyFrame);
  }
  function follow(event) {
    pointer = event;
    const [dx, dy] = [event.clientX - press.clientX, event.clientY - press.clientY];
    if (!ghost) {
      if (Math.hypot(dx, dy) < SLACK) return;
      ghost = ghostOf(card);
      ignoreClick();
      everyFrame();
    }
    ghost.style.translate = `${dx}px ${dy}px`;
  }
  function putDown() {
    listening.abort();
    ghost?.remove();
    if (ghost) panel.show({ drag: null });
  }
  function drop(event) {
    const place = ghost && placeAt(view, event, id);
    putDown();
    if (place) move(panel, id, () => place);
  }

  const { signal } = listening;
  const own = (handle) => (event) => event.pointerId === press.pointerId && handle(event);
  addEventListener("pointermove", own(follow), { signal });
  addEventListener("pointerup", own(drop), { signal });
  addEventListener("pointercancel", own(putDown), { signal });
  addEventListener("keydown", ({ key }) => key === "Escape" && putDown(), { signal });
}

/** A drag that ends on the button where it began is not a click on it. */
function ignoreClick() {
  const ignore = (event) => event.detail && event.stopPropagation(); // A key's click has no detail.
  addEventListener("click", ignore, true);
  addEventListener("pointerdown", () => removeEventListener("click", ignore, true), { once: true });
}

/** A copy that follows the pointer. It is outside the page, which may be redrawn meanwhile. */
function ghostOf(card) {
  const { left, top, width } = card.getBoundingClientRect();
  const ghost = card.cloneNode(true);
  for (const part of ghost.querySelectorAll("[id]")) part.removeAttribute("id");
  ghost.inert = true;
  ghost.classList.add("ghost");
  Object.assign(ghost.style, { left: `${left}px`, top: `${top}px`, width: `${width}px` });
  return document.body.appendChild(ghost);
}

/** The place in the nearest column, or null if the pointer has left the device. */
function placeAt(view, { clientX: x, clientY: y }, id) {
  function distance(element) {
    const { left, right, top, bottom } = element.getBoundingClientRect();
    return Math.hypot(Math.max(left - x, 0, x - right), Math.max(top - y, 0, y - bottom));
  }
  const [column] = [...view.querySelectorAll(".column")].sort((a, b) => distance(a) - distance(b));
  if (!column || !view.isConnected || distance(view.closest(".device"))) return null;
  const next = [...column.querySelectorAll(".card")].find((card) => {
    const { top, height } = card.getBoundingClientRect();
    return card.dataset.task !== id && y < top + height / 2;
  });
  return { status: column.dataset.status, before: next?.dataset.task };
}

/** On a wide screen each device scrolls, and on a narrow one the page does. */
function scrollNearEdge(view, y) {
  const { top, bottom } = view.getBoundingClientRect();
  const speed = (from, to) => (Math.max(y - to + EDGE, 0) - Math.max(from + EDGE - y, 0)) / 4;
  view.scrollBy(0, speed(top, bottom));
  const page = speed(0, innerHeight);
  if (page < 0 ? top < 0 : bottom > innerHeight) scrollBy(0, page);
}
