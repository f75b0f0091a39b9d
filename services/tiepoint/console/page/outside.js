// Clearing a limit that was wrongly taken for someone else's, after a confirmation.

import { send } from "./api.js";
import { confirm } from "./confirm.js";
import { h } from "./dom.js";

/** For one device, or without one for all of the station's. Only an administrator gets a button, and not at a centre. */
export function clearButton(place, { id: station, site }, device) {
  if (!place?.may("clear") || site) return null;
  const where = device ? `${device} at ${station}` : `every inverter at ${station}`;
  const ask = () => confirm(place, `Clear the outside limit of ${where}?`, [
    "Do this only if you know that nobody else has set it. The plant may then produce more, up to the other limits.",
    "It is recorded under your name.",
  ], "Clear", () => send("DELETE", ["stations", station, "outside-limits", device].filter(Boolean)));
  return h("button", { onclick: ask, "aria-label": `Clear the outside limit of ${device ?? "every inverter"}` }, "Clear");
}
