// Power against the limit, over time. Times are in seconds since 1970.

import { h } from "./dom.js";
import { amount, time } from "./parts.js";

const HEIGHT = 230, LEFT = 52, TOP = 22, BOTTOM = 22;
const TICKS_S = [5, 15, 30, 60, 120, 300, 600, 1800, 3600, 10800, 21600, 43200, 86400];

/** `power` has [t, lowest, highest]; `limits` and `planned` have [from, to, kW]; `faults` has [from, to]. */
export function chart({ from, to, maxKw, power, limits, planned, faults = [], joinedWithin, cursor, onPick }) {
  const width = Math.min(1232, document.documentElement.clientWidth - 48);
  const low = Math.min(0, ...power.map((point) => point[1]), ...(planned ?? []).map((each) => each[2]));
  const high = Math.max(maxKw, ...power.map((point) => point[2]));
  const x = (t) => Math.round(10 * (LEFT + ((width - LEFT - 6) * (Math.min(Math.max(t, from), to) - from)) / (to - from))) / 10;
  const y = (kw) => Math.round(10 * (TOP + ((HEIGHT - TOP - BOTTOM) * (high - kw)) / (high - low))) / 10;
  const magnitude = 10 ** Math.floor(Math.log10(high / 4));
  const stepKw = magnitude * [1, 2, 2.5, 5, 10].find((factor) => factor * magnitude >= high / 4);
  const stepS = TICKS_S.find((s) => (to - from) / s <= width / 100) ?? 86400 * Math.ceil((to - from) / 86400 / 4);
  const label = (t) => time(t * 1000).slice(...(stepS >= 86400 ? [5, 10] : [11, stepS < 60 ? 19 : 16]));
  const line = power.map(([t, lowest, highest], n) =>
    `${n && t - power[n - 1][0] <= joinedWithin ? "L" : "M"}${x(t)} ${y(highest)}V${y(lowest)}`);
  const pick = (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    onPick(from + ((((event.clientX - box.left) * width) / box.width - LEFT) * (to - from)) / (width - LEFT - 6));
  };
  const about = { role: "img", "aria-label": planned ? "Power given, and the plan" : "Active power at the meter, and the limit in force" };
  return h("figure",
    h("svg.chart", { viewBox: `0 0 ${width} ${HEIGHT}`, onclick: onPick && pick, ...about },
      limits.map(([a, b, kw]) => h("rect.barred", { x: x(a), y: TOP, width: x(b) - x(a), height: Math.max(0, y(kw) - TOP) })),
      faults.map(([a, b]) => h("rect.fault", { x: x(a), y: TOP, width: Math.max(2, x(b) - x(a)), height: y(low) - TOP })),
      multiples(stepKw, low, high).map((kw) => [
        h("path.grid", { d: `M${LEFT} ${y(kw)}H${width - 6}` }),
        h("text", { x: LEFT - 6, y: y(kw) + 4, "text-anchor": "end" }, amount(kw, "", stepKw % 1 ? 1 : 0)),
      ]),
      h("text", { x: LEFT - 6, y: 10, "text-anchor": "end" }, "kW"),
      multiples(stepS, from, to).filter((t) => x(t) < width - 24).map((t) =>
        h("text", { x: x(t), y: HEIGHT - 4, "text-anchor": "middle" }, label(t))),
      h("path.limit", { d: (planned ?? limits).map(([a, b, kw], n, all) => `${all[n - 1]?.[1] === a && planned ? "L" : "M"}${x(a)} ${y(kw)}H${x(b)}`).join("") }),
      h("path.power", { d: line.join("") }),
      cursor && h("path.cursor", { d: `M${x(cursor)} ${TOP - 8}V${y(low)}` })),
    h("figcaption.aside", planned ? "Solid: what the resources give. Dashed: the plan. " : "Solid: power at the meter. Dashed, with shade above: the limit. ",
      faults.length > 0 && "Red bands: breaches, as listed below. ", "Times are UTC."));
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}
