// The guided tour: a card with the step's text, beside each device's references.

import { h, icon } from "./dom.js";
import { picture } from "./picture.js";
import { STEPS, Stage } from "./story.js";
import { iconButton } from "./widgets.js";

export class Tour {
  /** The step that is playing or has played, or null while the tour is closed. */
  at = null;
  playing = false;
  failure = null;

  constructor(panels, draw) {
    this.stage = new Stage(panels);
    this.draw = draw;
  }

  async play(at) {
    if (this.playing) return;
    Object.assign(this, { at, playing: true, failure: null });
    this.draw();
    document.getElementById("tour-next").focus();
    try {
      await STEPS[at].play(this.stage);
    } catch (error) {
      this.failure = error.message;
    }
    this.playing = false;
    this.draw();
  }

  async close() {
    if (this.playing) return;
    this.playing = true;
    // If this fails, the next tour clears up instead.
    await this.stage.clear().catch(() => {});
    Object.assign(this, { at: null, playing: false });
    this.draw();
    document.getElementById("tour-start").focus();
  }

  button() {
    const attributes = { id: "tour-start", onclick: () => this.play(0) };
    return this.at === null && h("button.primary", attributes, icon("play"), "Take the tour");
  }

  view() {
    if (this.at === null) return null;
    const step = STEPS[this.at];
    const following = STEPS[this.at + 1];
    const [label, onclick] = this.failure
      ? ["Start again", () => this.play(0)]
      : following
        ? [following.button, () => this.play(this.at + 1)]
        : ["Finish", () => this.close()];
    return h(
      "section.tour",
      { "aria-label": "Tour" },
      h(
        "div.story",
        {},
        h(
          "div.words",
          { "aria-live": "polite", "aria-busy": this.playing },
          h(
            "p.eyebrow",
            {},
            `Figure ${step.figure} of the paper · step ${this.at + 1} of ${STEPS.length}`,
          ),
          h("h2", {}, this.failure ? "This step could not be played" : step.title),
          h("p", {}, this.failure ?? step.text),
        ),
        iconButton("close", "End the tour", () => this.close()),
        h("button.primary", { id: "tour-next", "aria-disabled": this.playing, onclick }, label),
      ),
      [...this.stage.panels.values()].map((panel) => picture(panel, this.stage.ids)),
    );
  }
}
