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

export class Panel {
  tab = "Board";
  project = null;
  task = null;
  author = null;
  /** The outcome of the last request, if there is something to say: {tone, title, ...}. */
  message = null;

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
    const text = `${CONSEQUENCES[kind] ?? ""} There is no undo.`;
    const sure = await ask({ title: `Delete ${what}?`, text, action: "Delete", danger: true });
    return sure && this.act("delete", { kind, id }, `Cannot delete ${what}`);
  }
}
