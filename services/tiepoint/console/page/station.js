// One station as it is now: the overview, its points and its link's traffic.

import { get, getOrWhy } from "./api.js";
import { chart } from "./chart.js";
import { h } from "./dom.js";
import { limitPanel } from "./limit.js";
import { clearButton } from "./outside.js";
import { PAGE, alarmTable, amount, deadline, facts, field, flag, gauge, holder, href, kw, link, pager, panel, reading, table, time, why } from "./parts.js";

const TABS = { "": "Overview", points: "Points", traffic: "Traffic", incident: "Incident" };
const SIGNALS = { reactive_power: "Reactive power", voltage_12: "Voltage L1-L2", frequency: "Frequency" };

export function heading(place, ...more) {
  const [, id, current = ""] = place.parts;
  const tab = ([name, words]) =>
    h("a", { href: href(["stations", id, name].filter(Boolean)), "aria-current": name === current && "page" }, words);
  return h("div.title", h("h1", id), ...more,
    place.may("record") && h("nav.tabs", { "aria-label": "Station" }, Object.entries(TABS).map(tab)));
}

export const keyFacts = (state) => h("div.headline", facts({
  Power: [reading(state.power), state.over_limit && [" ", flag("high", "over")]],
  Limit: state.limit_kw === null ? "none" : kw(state.limit_kw),
  "Held by": holder(state.set_by ?? "nobody", state.limit_name),
  Deadline: deadline(state.deadline) || "none",
  Link: link(state.link),
  Breaker: state.breaker === "closed" ? "closed" : flag(state.breaker === "unknown" ? "low" : "high", state.breaker),
  Mode: state.local ? flag("low", "local") : "remote",
}));

/** Without a `place` they are those of the past, and nothing can be done about them. */
export const claims = (state, place) => panel("Claims",
  table("Claims", state.claims, {
    Rank: (each) => (each.wins ? h("b", "► prevails") : "beaten"),
    Party: (each) => holder(each.party, each.name),
    Asked: (each) => [
      each.words, each.until && ` until ${time(each.until, 16)} UTC`,
      each.party === "outside" && [" ", clearButton(place, state)],
    ],
    "": (each) => gauge(each.kw, state.max_power_kw),
    "Limit#": (each) => kw(each.kw),
  }, { empty: "Nobody limits the plant.", rowClass: (each) => (each.wins ? "wins" : "aside") }),
  state.deferred.length > 0 && h("p", `Waiting for remote mode: ${state.deferred.join("; ")}.`),
  facts({
    ...Object.fromEntries(Object.entries(SIGNALS).map(([name, words]) => [words, reading(state.measurements[name])])),
    "Reactive function": state.reactive ?? "none",
  }));

export const overview = {
  async load({ parts, query, may }) {
    const [state, power, devices, parties] = await Promise.all([
      get(parts), get([...parts, "power"]), getOrWhy([...parts, "devices"], { offset: query.offset, limit: PAGE }),
      may("command") ? get([...parts, "parties"]) : [],
    ]);
    return { state, power, devices, parties };
  },
  draw: ({ state, power, devices, parties }, place) => [
    heading(place, h("p.aside", `${kw(state.max_power_kw)}, ${state.profile}, deadline ${amount(state.deadline_s, "s")}`,
      state.site && `. At site ${state.site}: read-only here.`)),
    keyFacts(state),
    state.listed_alarms.length > 0 &&
      panel("Alarms", alarmTable(state.listed_alarms.map((alarm) => ({ station: state.id, site: state.site, alarm })), place)),
    panel("Power", liveChart(state, power)),
    h("div.columns", claims(state, place), parties.length > 0 ? limitPanel(state, parties, place) : scheduled(state)),
    panel("Devices", devices.refusal ? why(devices.refusal) : [deviceTable(devices.items, state, place), pager(devices.total, place)]),
  ],
};

function liveChart(state, points) {
  const to = Date.parse(state.at) / 1000;
  const limits = [];
  points.forEach(({ t, limit_kw }, n) => {
    const end = points[n + 1]?.t ?? t;
    if (limit_kw !== null && limit_kw === points[n - 1]?.limit_kw) limits.at(-1)[1] = end;
    else if (limit_kw !== null) limits.push([t, end, limit_kw]);
  });
  const power = points.map(({ t, power_kw }) => [t, power_kw, power_kw]);
  return chart({ from: Math.min(to - 60, points[0]?.t ?? to), to, maxKw: state.max_power_kw, power, limits, joinedWithin: 12 });
}

const scheduled = (state) => state.scheduled.length > 0 && panel("Scheduled limits", table("Scheduled limits", state.scheduled, {
  Party: (each) => each.party,
  "From, UTC": (each) => time(each.from, 16),
  Until: (each) => time(each.until, 16),
  "Limit#": (each) => (each.kw === null ? `${each.percent} %` : kw(each.kw)),
}));

const deviceTable = (devices, station, place) => table("Devices", devices, {
  Device: (each) => each.id,
  Role: (each) => each.role,
  "Power#": (each) => each.power_kw !== null && amount(each.power_kw, "kW"),
  "Its limit#": (each) => each.limit_kw !== null && amount(each.limit_kw, "kW"),
  ...(devices.some((each) => each.outside_kw !== null) && {
    "Outside limit#": (each) => each.outside_kw !== null && [amount(each.outside_kw, "kW"), " ", clearButton(place, station, each.id)],
  }),
  "Rating#": (each) => each.rated_kw !== null && kw(each.rated_kw),
  "Refreshes every#": (each) => each.refreshes_every_s !== null && amount(each.refreshes_every_s, "s", 1),
  "Delay#": (each) => each.delay_s !== null && amount(each.delay_s, "s", 1),
  "Last read#": (each) => (each.age_s === null ? "never" : `${amount(each.age_s, "s")} ago`),
  State: (each) => (each.problem ? flag("low", each.problem) : "in order"),
}, { key: (each) => each.id });

export const points = {
  load: ({ parts }) => get(parts),
  draw: (found, place) => [
    heading(place, h("p.aside", "What an interrogation would get now.")),
    table("Points", found.items, {
      "Address#": (each) => each.ioa,
      Name: (each) => each.name,
      Type: (each) => each.type,
      "On the wire#": (each) => (Number.isInteger(each.count) ? each.count : each.count.toPrecision(6)),
      Means: meaning,
      Quality: (each) => (each.quality === "good" ? "good" : h("b", each.quality)),
    }, { key: (each) => each.ioa, rowClass: (each) => each.quality === "invalid" && "aside" }),
  ],
};

function meaning({ type, value, unit, quality }) {
  if (quality === "invalid") return "";
  if (unit.includes("=")) return unit.split(", ").find((each) => each.split(" = ")[0].includes(value))?.split(" = ")[1];
  return type.startsWith("M_ME") ? amount(value, unit, Number.isInteger(value) ? 0 : undefined) : value ? "on" : "off";
}

export const traffic = {
  load: ({ parts, query }, before) => (query.paused && before ? before : get(parts)),
  draw(found, place) {
    const toggle = (name, words) => field(words, h("input", {
      type: "checkbox", checked: Boolean(place.query[name]),
      onchange: (event) => place.replace({ ...place.query, [name]: event.target.checked && "1" }),
    }));
    return [
      heading(place, h("p.aside", "The last 200 frames, the newest first.")),
      h("div.row.toggles", toggle("paused", "Pause"), toggle("all", "Acknowledgements and test frames"), toggle("hex", "Bytes")),
      table("Frames", found.items.filter((each) => place.query.all || !/^S|TESTFR/.test(each.summary)), {
        "Time, UTC": (each) => h("span.t", time(each.at, 23).slice(11)),
        Way: (each) => h("span.t", each.direction === "in" ? `from ${each.peer}` : `to ${each.peer}`),
        Frame: (each) => (each.summary.includes("negative") ? flag("low", each.summary) : each.summary),
        Objects: (each) => [each.objects.join("; "), place.query.hex && h("code", each.hex)],
      }, { key: (each) => each.number, rowClass: (each) => each.direction === "in" && "wins", empty: "No master has sent anything." }),
    ];
  },
};
