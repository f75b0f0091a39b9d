// Words and pieces that several pages share. All times are UTC.

import { send, url } from "./api.js";
import { h } from "./dom.js";

export const href = (parts, query) => `#/${url(parts, query)}`;
export const sentence = (text) => text[0].toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
export const time = (at, length = 19) => new Date(at).toISOString().replace("T", " ").slice(0, length);

export function amount(value, unit, digits = ["kW", "kvar", "s", "%"].includes(unit) ? 0 : 2) {
  const rounded = Number(value.toFixed(digits)) || 0;
  const text = rounded.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
  return `${text.replaceAll(",", "\u202f").replace("-", "−")}\u00a0${unit}`.trim();
}

export const kw = (value) => amount(value, "kW", Math.abs(value - Math.round(value)) < 0.05 ? 0 : 1);

/** `name` tells the station's own limits apart. */
export const holder = (party, name) => (name ? `${party} (${name})` : party);

/** Colour is never the only cue: each level has a shape, and words. */
export const flag = (level, ...words) => h(`span.flag.${level}`, ...words);

export function reading(value) {
  if (!value) return flag("low", "no reading");
  const text = amount(value.value, value.unit);
  return value.stale ? h("span", { title: `Read at ${time(value.at)} UTC` }, h("s", text), " ", flag("low", "stale")) : text;
}

export const link = (state) => (state === "up" ? "up" : flag("high", state));

export function deadline(found) {
  if (!found) return "";
  if (found.state === "missed") return flag("high", "missed");
  const margin = amount(found.margin_s, "s");
  return found.state === "met" ? `met, ${margin} to spare` : h("b", `${margin} left`);
}

export function alarmText(alarm) {
  if (alarm.cleared_at) return h("span.aside", `Cleared: ${alarm.text}`);
  return flag(alarm.priority + (alarm.acknowledged_by ? ".known" : ""), alarm.text);
}

/** `columns` maps each heading to a cell's content. A heading that ends in "#" is a column of numbers. */
export function table(label, rows, columns, { key, empty = "None.", rowClass, stack = true } = {}) {
  if (!rows.length) return h("p.aside", empty);
  const specs = Object.entries(columns).map(([title, cell]) => [title.replace(/#$/, ""), title.endsWith("#") && "n", cell]);
  const row = (item, index) =>
    h("tr", { key: key?.(item), class: rowClass?.(item, index) },
      specs.map(([title, kind, cell]) => h("td", { class: kind, "data-label": title }, cell(item, index))));
  return h("table", { "aria-label": label, class: stack && "stack" },
    h("thead", h("tr", specs.map(([title, kind]) => h("th", { class: kind, scope: "col" }, title)))),
    h("tbody", rows.map(row)));
}

export const panel = (title, ...content) => h("section", { key: title, "aria-label": title }, h("h2", title), ...content);
export const why = (reason) => h("p.refusal", { role: "alert" }, flag("high", sentence(reason)));
export const facts = (pairs) => h("dl", Object.entries(pairs).map(([name, value]) => h("div", h("dt", name), h("dd", value))));
export const field = (label, input) => h("label", h("span", label), input);

export const PAGE = 100;

export function pager(total, { parts, query }) {
  const offset = Number(query.offset) || 0;
  if (total <= PAGE && !offset) return null;
  const go = (words, to) => h("a", { key: words, href: href(parts, { ...query, offset: to }) }, words);
  return h("nav.pager", { "aria-label": "Pages" },
    offset > 0 && go("Previous", Math.max(0, offset - PAGE)),
    h("span", `${Math.min(total, offset + 1)} to ${Math.min(total, offset + PAGE)} of ${total}`),
    offset + PAGE < total && go("Next", offset + PAGE));
}

export function alarmTable(rows, place, withStation) {
  const acknowledge = ({ station, alarm }) => () =>
    place.act(() => send("POST", ["stations", station, "acknowledgements"], { body: { ids: [alarm.id] } }));
  const acknowledged = (row) => {
    if (row.alarm.acknowledged_by) return `by ${row.alarm.acknowledged_by}`;
    if (row.site) return `not yet, at site ${row.site}`;
    const label = `Acknowledge: ${row.station}, ${row.alarm.text}`;
    return place.may("acknowledge") ? h("button", { onclick: acknowledge(row), "aria-label": label }, "Acknowledge") : "no";
  };
  return table("Alarms", rows, {
    ...(withStation && { Station: ({ station }) => h("a", { href: href(["stations", station]) }, station) }),
    Alarm: ({ alarm }) => alarmText(alarm),
    "Raised, UTC": ({ alarm }) => h("span.t", time(alarm.raised_at)),
    Acknowledged: acknowledged,
  }, { key: ({ station, alarm }) => `${station} ${alarm.id}`, empty: "No alarms." });
}

/** A bar of `value` within `whole`, with a mark. */
export function gauge(value, whole, mark = null) {
  const x = (of) => Math.max(0, Math.min(100, (100 * of) / whole));
  return h("svg.gauge", { viewBox: "0 0 100 10", preserveAspectRatio: "none", "aria-hidden": "true" },
    h("rect.track", { y: 2, width: 100, height: 6 }),
    h("rect.fill", { y: 2, width: x(value), height: 6 }),
    mark !== null && h("path.mark", { d: `M${x(mark)} 0v10` }));
}
