// The tour's script: the paper's figures 1 and 2, played with the requests that a user would make.

import { post, state } from "./api.js";

export const STEPS = [
  {
    figure: 1,
    title: "A refers to X",
    text: "Task A is assigned to person X, and task B to nobody. Each picture is drawn from that device's own database.",
    async play(stage) {
      await stage.clear();
      await stage.add("project", "add_project", { name: "Tour" });
      await stage.add("X", "add_person", { name: "Person X" });
      await stage.addTask("A");
      await stage.addTask("B");
      await stage.assign("laptop", "A", "X");
      await stage.settle();
      stage.showBoards();
    },
  },
  {
    figure: 1,
    button: "Delete X on the laptop",
    title: "Offline, the laptop deletes X",
    text: "It clears A's assignee first, so as far as it knows nothing refers to X. X is hidden at once, but the deletion stays pending until the others have seen it.",
    async play(stage) {
      await stage.switch(false, "laptop", "phone");
      await stage.assign("laptop", "A", null);
      await post("laptop", "delete", { kind: "person", id: stage.ids.X });
    },
  },
  {
    figure: 1,
    button: "Use X on the phone",
    title: "Meanwhile, the phone assigns B to X",
    text: "It is offline too, and knows nothing of the deletion. Merging these two databases row by row would leave B pointing at nothing.",
    play: (stage) => stage.assign("phone", "B", "X"),
  },
  {
    figure: 1,
    button: "Go back online",
    title: "The reference wins, and X is back",
    text: "A concurrent reference cancels a deletion. Every device reaches that result by itself, and can say who caused it. Nothing dangled at any moment.",
    play: (stage) => stage.settle(),
  },
  {
    figure: 2,
    button: "On to figure 2",
    title: "A refers to X, and C to Y",
    text: "Task B is unassigned again. Next, all three devices will assign it at the same time.",
    async play(stage) {
      stage.dismissCancellations();
      await stage.add("Y", "add_person", { name: "Person Y" });
      await stage.addTask("C");
      await stage.assign("laptop", "A", "X");
      await stage.assign("laptop", "B", null);
      await stage.assign("laptop", "C", "Y");
      await stage.settle();
    },
  },
  {
    figure: 2,
    button: "Assign B three times",
    title: "Offline, each device assigns B",
    text: "The laptop and the phone both copy A's assignee, X. The tablet copies C's, Y.",
    async play(stage) {
      await stage.switch(false, "laptop", "phone", "tablet");
      await stage.assign("laptop", "B", "X");
      await stage.assign("phone", "B", "X");
      await stage.assign("tablet", "B", "Y");
    },
  },
  {
    figure: 2,
    button: "Go back online",
    title: "B keeps every value",
    text: "No choice is lost. The two that name X agree, which leaves a conflict between X and Y. Until it is resolved, B protects both from deletion.",
    play: (stage) => stage.settle(),
  },
  {
    figure: 2,
    button: "Choose Y on the phone",
    title: "One assignment resolves it",
    text: "It replaces all the values that the phone had seen, on every device. Finishing removes the tour's project and people. Then try a race of your own.",
    async play(stage) {
      await stage.assign("phone", "B", "Y");
      await stage.settle();
    },
  },
];

const PATIENCE = 30_000;

/** The devices, and the ids of what the tour has made. The ids outlast a reload of the page. */
export class Stage {
  ids = JSON.parse(localStorage.getItem("tour") ?? "{}");

  constructor(panels) {
    this.panels = panels;
  }

  remember(ids) {
    this.ids = ids;
    localStorage.setItem("tour", JSON.stringify(ids));
  }

  async add(key, action, values) {
    const { id } = await post("laptop", action, values);
    this.remember({ ...this.ids, [key]: id });
  }

  addTask(key) {
    return this.add(key, "add_task", { title: `Task ${key}`, project: this.ids.project });
  }

  assign(device, task, person) {
    return post(device, "edit_task", { id: this.ids[task], assignee: person && this.ids[person] });
  }

  async switch(online, ...devices) {
    for (const device of devices) await post(device, "online", { online });
  }

  /** Puts every device online, and waits until they all show the same. */
  async settle() {
    await this.switch(true, ...this.panels.keys());
    const contents = ({ projects, people, tasks }) => JSON.stringify([projects, people, tasks]);
    const agree = () =>
      new Set(state.devices.map(contents)).size === 1 &&
      state.devices.every(({ link, unsent }) => link !== "excluded" && !unsent);
    for (const until = Date.now() + PATIENCE; !agree();) {
      const out = state.devices.find(({ link }) => link === "excluded");
      if (out) throw new Error(`The ${out.name} is out of the group. Let it rejoin first.`);
      if (Date.now() > until) throw new Error("The devices cannot sync. See their notices below.");
      await new Promise((resolve) => setTimeout(resolve, 50));
    }
  }

  showBoards() {
    for (const panel of this.panels.values()) {
      panel.show({ tab: "Board", task: null, project: this.ids.project, message: null });
    }
  }

  dismissCancellations() {
    for (const panel of this.panels.values()) {
      for (const { id, object, status } of panel.data.deletions) {
        if (object === this.ids.X && status === "cancelled") panel.dismiss(id);
      }
    }
  }

  /** Removes what an earlier tour made. A person whom some other task refers to stays. */
  async clear() {
    await this.settle();
    this.dismissCancellations();
    for (const [key, kind] of Object.entries({ project: "project", X: "person", Y: "person" })) {
      if (!this.panels.get("laptop").find(kind, this.ids[key])) continue;
      await post("laptop", "delete", { kind, id: this.ids[key], trash: false }).catch((error) => {
        if (!error.answer.referrers) throw error;
      });
    }
    this.remember({});
  }
}
