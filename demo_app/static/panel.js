// One device's part of the page: its data from the server, and what its user has open.

import { post, state } from "./api.js";
import { ask } from "./widgets.js";

const COLLECTIONS = { project: "projects", person: "people", label: "labels", task: "tasks" };
const CONSEQUENCES = {
  project: "Its tasks and their comments go with it.",
  task: "Its comments go with it.",
  label: "It comes off every task.",
  person: "Their comments stay, without a name.",
};
const HAVE_A_TRASH = ["project", "task"];
const FOR_GOOD = "Delete for good";

export class Panel {
  tab = "Board";
  project = null;
  task = null;
  author = null;
  /** The outcome of the last request, if there is something to say: {tone, title, ...}. */
  message = null;
  /** The descriptions that are not saved yet, by task: {loaded, typed}. */
  drafts = new Map();
  /** The card that is being dragged: {id, place}. */
  drag = null;
  /** Where the last move put its card, for a screen reader. */
  spoken = "";
  #turn = Promise.resolve();

  constructor(name, draw) {
    this.name = name;
    this.draw = draw;
  }

  get data() {
    return state.devices.find((device) => device.name === this.name);
  }

  find(kind, id) {
    return this.data[COLLECTIONS[kind]]?.find((one) => one.id === id);
  }

  nameOf(kind, id) {
    const found = this.find(kind, id);
    return found?.name ?? found?.title;
  }

  /** An element id that is unique on the page. */
  id(part) {
    return `${this.name}-${part}`;
  }

  show(changes, focus) {
    Object.assign(this, changes);
    this.draw();
    if (focus) document.getElementById(this.id(focus))?.focus();
  }

  openTask(id) {
    this.show({ tab: "Board", task: id, project: this.find("task", id)?.project }, "back");
  }

  /** A replica lists a cancelled deletion for good, so the browser notes which ones were read. */
  dismiss(deletion) {
    localStorage.setItem(this.id(deletion), "dismissed");
    this.draw();
  }

  isDismissed(deletion) {
    return localStorage.getItem(this.id(deletion)) !== null;
  }

  /** Runs `job` after the earlier ones, so that it sees what they did. */
  inTurn(job) {
    return (this.#turn = this.#turn.then(job).catch(reportError));
  }

  /** Resolves to the server's answer, or to null after showing why it failed. */
  async act(path, body, failure = "That did not work") {
    try {
      const answer = await post(this.name, path, body);
      if (this.message?.tone === "error") this.show({ message: null });
      return answer;
    } catch ({ answer }) {
      const { error: text, referrers } = answer;
      this.show({ message: { tone: "error", title: failure, text, referrers } });
      return null;
    }
  }

  async remove(kind, id) {
    const name = this.nameOf(kind, id);
    const what = name ? `“${name}”` : `this ${kind}`;
    const [undo, choices] = HAVE_A_TRASH.includes(kind)
      ? ["Any device can restore it from the trash.", { action: "Move to trash", or: FOR_GOOD }]
      : ["There is no undo.", { action: "Delete", danger: true }];
    const text = `${CONSEQUENCES[kind] ?? ""} ${undo}`;
    const answer = await ask({ title: `Delete ${what}?`, text, ...choices });
    const trash = answer !== FOR_GOOD;
    return answer && this.act("delete", { kind, id, trash }, `Cannot delete ${what}`);
  }
}
