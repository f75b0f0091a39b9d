// A period of a station's record: the verdict, the state at any instant, and each command's waterfall.

import { getOrWhy, send } from "./api.js";
import { chart } from "./chart.js";
import { h } from "./dom.js";
import { PAGE, alarmTable, amount, field, flag, href, kw, pager, panel, table, time, why } from "./parts.js";
import { claims, heading, keyFacts } from "./station.js";

const PRESETS_MIN = { "15 minutes": 15, "1 hour": 60, "24 hours": 1440 };
const LEVELS = { fail: "high", missed: "high", unproven: "low", refused: "low" };
const seconds = (at) => Date.parse(at) / 1000;
const iso = (t) => new Date(Math.round(t * 1000)).toISOString();
const outcome = (word) => (LEVELS[word] ? flag(LEVELS[word], word) : word);
const last = (minutes) => ({ from: iso(Date.now() / 1000 - 60 * minutes), to: iso(Date.now() / 1000) });

export const incident = {
  still: true,
  async load(place, before) {
    const { parts: [, id], query: { from, to, at, offset } } = place;
    if (!from || !to) return place.replace(last(60));
    const ask = (what, query) => getOrWhy(["stations", id, "record", what], query, 100);
    const same = before?.from === from && before?.to === to;
    const found = same ? before.found : await ask("audit", { from, to });
    if (found.refusal) return { found };
    const [state, events] = await Promise.all([
      ask("state", { at: at ?? found.audit.to }),
      same && before.offset === offset ? before.events : ask("events", { from, to, offset, limit: PAGE }),
    ]);
    return { from, to, offset, found, state, events };
  },
  draw: ({ found, state, events }, place) => [
    heading(place),
    periodForm(place),
    found.refusal ? why(found.refusal) : [
      verdict(found.audit, place),
      timeMachine(found, state, place),
      commands(found, place),
      findings(found.audit, place),
      panel("Events", events.refusal ? why(events.refusal) : [
        table("Events", events.items, {
          "Time, UTC": (each) => jump(place, each.at),
          Event: (each) => h("span.t", each.kind.replaceAll("_", " ")),
          What: (each) => each.words,
        }),
        pager(events.total, place),
      ]),
    ],
  ],
};

function periodForm({ parts, query }) {
  const input = (name) => h("input", {
    key: query[name], name, type: "datetime-local", step: 1, required: true, value: query[name]?.slice(0, 19),
  });
  const open = (period) => (location.hash = href(parts, period));
  function submit(event) {
    event.preventDefault();
    open(Object.fromEntries([...new FormData(event.target)].map(([name, typed]) => [name, iso(seconds(`${typed}Z`))])));
  }
  return h("form.row", { onsubmit: submit },
    field("From, UTC", input("from")), field("To, UTC", input("to")), h("button.main", "Open"),
    Object.entries(PRESETS_MIN).map(([words, minutes]) =>
      h("button", { type: "button", onclick: () => open(last(minutes)) }, `Last ${words}`)));
}

function verdict(audit, place) {
  const download = (what) => () => place.act(async () => {
    const query = { from: place.query.from, to: place.query.to };
    const response = await send("GET", ["stations", audit.station, "record", what], { query, within: 100 });
    const file = URL.createObjectURL(await response.blob());
    h("a", { href: file, download: response.headers.get("Content-Disposition").split('"')[1] }).click();
    setTimeout(() => URL.revokeObjectURL(file), 60_000);
  });
  return h("section.verdict", { "aria-label": "Verdict" },
    h("div",
      h("h2", "Verdict: ", outcome(audit.verdict)),
      audit.caveats.map((caveat) => h("p.aside", caveat)),
      h("p", audit.reasons.join(" ") || "No command missed its deadline, and no limit was breached."),
      h("p.aside", `${time(audit.from)} to ${time(audit.to)} UTC. Tolerance ${audit.tolerance_percent} % of the maximum. `,
        `Link up ${audit.link.availability_percent.toFixed(2)} % of the time.`)),
    h("div.row", ["report", "evidence"].map((what) => h("button", { onclick: download(what) }, `Download the ${what}`))));
}

// The record has microseconds. Rounding up keeps an event inside the instant that it links to.
const jump = (place, at) => h("a.t", {
  href: href(place.parts, { ...place.query, at: iso(seconds(at) + 0.001) }),
  onclick: () => document.getElementById("instant").scrollIntoView({ block: "center" }),
}, time(at, 23));

function timeMachine({ audit, power }, state, place) {
  const [from, to] = [seconds(audit.from), seconds(audit.to)];
  const cursor = seconds(place.query.at ?? audit.to) || to;
  const move = (t) => place.replace({ ...place.query, at: iso(Math.min(to, Math.max(from + 0.001, t))) });
  const stretch = (each) => [seconds(each.from), seconds(each.to), each.limit_kw];
  const slider = document.getElementById("instant");
  if (slider && slider !== document.activeElement) queueMicrotask(() => (slider.value = Math.ceil(cursor - from)));
  return [
    panel("Power",
      chart({
        from, to: Math.max(to, from + 1), power, cursor, onPick: move, maxKw: audit.settings.at(-1).max_power_kw,
        limits: audit.limits.filter((each) => each.limit_kw !== null).map(stretch), faults: audit.breaches.map(stretch),
        joinedWithin: Math.max(12, (to - from) / 300),
      }),
      h("input.slider", {
        id: "instant", type: "range", max: Math.ceil(to - from), value: Math.ceil(cursor - from), "aria-label": "Instant",
        "aria-valuetext": `${time(cursor * 1000)} UTC`, oninput: (event) => move(from + Number(event.target.value)),
      })),
    h("section.instant", { "aria-label": "State at the instant" }, state.refusal ? why(state.refusal) : [
      h("h2", `At ${time(state.at, 23)} UTC`),
      keyFacts(state),
      h("div.columns", claims(state), panel("Alarms then",
        alarmTable(state.listed_alarms.map((alarm) => ({ station: state.id, alarm })), { may: () => false }))),
    ]),
  ];
}

function commands({ audit, waterfalls }, place) {
  const open = Number(place.query.command) - 1;
  const toggle = (index) => () => place.replace({ ...place.query, command: index !== open && index + 1 });
  const list = table("Commands", audit.commands, {
    "Received, UTC": (each) => jump(place, each.received_at),
    From: (each) => each.source,
    Command: (each) => each.asked,
    "Reached after#": (each) => each.has_level && each.settled_after_s !== null && amount(each.settled_after_s, "s", 1),
    "Deadline#": (each) => each.deadline_s && amount(each.deadline_s, "s"),
    Outcome: (each) => outcome(each.outcome),
    "": (_, index) => h("button", { onclick: toggle(index), "aria-expanded": String(index === open) }, "Waterfall"),
  }, { empty: "None in this period.", rowClass: (_, index) => index === open && "wins" });
  if (waterfalls[open]) {
    const cell = h("td", { colspan: 7 }, waterfall(audit.commands[open], waterfalls[open]));
    list.tBodies[0].rows[open].after(h("tr.waterfall", { key: "waterfall" }, cell));
  }
  return panel("Commands", list);
}

const waterfall = (command, { bars, sending }) => [
  table("Waterfall", bars, {
    Stage: (bar) => [bar.label, bar.stage.error && [" ", flag("high", bar.stage.error)]],
    "After#": (bar) => amount(bar.stage.after_s, "s", 3),
    "": (bar) => h("svg.gauge", { viewBox: "0 0 100.5 10", preserveAspectRatio: "none", "aria-hidden": "true" },
      h("rect.track", { width: 101, height: 10 }),
      h("rect.fill", { x: bar.left_percent, width: Math.max(0.4, bar.width_percent), height: 10 })),
  }, { stack: false, empty: "It had no stages." }),
  h("p.aside", [command.clause && `Clause ${command.clause}.`, ...command.notes, sending].filter(Boolean).join(" ")),
];

const breached = ({ name, set_by, limit_kw }) => (name ? `${kw(limit_kw)} (${name})` : `${set_by}'s ${kw(limit_kw)}`);

function findings(audit, place) {
  const rows = [
    ...audit.breaches.map((b) => [b, flag("high", `Breach of ${breached(b)}, up to ${kw(b.peak_kw)}`)]),
    ...audit.gaps.map((gap) => [gap, gap.under_limit ? flag("low", "No reading, under a limit") : "No reading"]),
    ...audit.meter_distrusted.map((each) => [each, flag("low", "The meter was not trusted", each.fault && ` (${each.fault})`)]),
    ...audit.local_mode.map((each) => [each, "Local mode"]),
    ...audit.link.outages.map((each) => [each, "Link down"]),
  ].sort(([one], [other]) => seconds(one.from) - seconds(other.from));
  return rows.length > 0 && panel("Findings", table("Findings", rows, {
    "From, UTC": ([each]) => jump(place, each.from),
    "For#": ([each]) => amount(each.seconds, "s", 1),
    What: ([, words]) => words,
  }));
}
