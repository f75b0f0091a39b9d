// Asks before anything is commanded, and shows a refusal in the same place.

import { h, update } from "./dom.js";
import { why } from "./parts.js";

export function confirm(place, question, effects, verb, act) {
  const dialog = document.getElementById("dialog");
  const draw = (busy, refusal) => update(dialog, h("div",
    h("h2", { id: "dialog-title" }, question),
    effects.map((effect) => effect && h("p", effect)),
    refusal && why(refusal),
    h("div.row",
      h("button", { autofocus: true, onclick: () => dialog.close() }, refusal ? "Close" : "Cancel"),
      h("button.main", { disabled: busy, onclick: go }, verb))));
  async function go() {
    draw(true);
    try {
      await act();
      dialog.close();
      place.say("It is stored, and will be carried out.");
    } catch (refusal) {
      draw(false, refusal.message);
      if (!dialog.open) dialog.showModal();
    }
  }
  draw(false);
  dialog.showModal();
}
