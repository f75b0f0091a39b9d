// A party's own limit: set, schedule and lift, each after a confirmation.

import { send } from "./api.js";
import { confirm } from "./confirm.js";
import { h } from "./dom.js";
import { field, holder, kw, panel, table, time } from "./parts.js";

export function limitPanel(state, parties, place) {
  const route = (kind, ...rest) => ["stations", state.id, kind, ...rest];
  const own = [
    ...state.claims.map((each) => ({ ...each, verb: "Lift" })),
    ...state.scheduled.map((each) => ({ ...each, verb: "Withdraw", words: `limit ${level(each)} from ${time(each.from, 16)}` })),
  ].filter((each) => parties.includes(each.party));

  function end(each) {
    const after = state.claims.find((other) => other.party !== each.party || other.id !== each.id);
    const effect = after ? `The limit is then ${kw(after.kw)}, by ${holder(after.party, after.name)}.` : "The plant is then not limited.";
    confirm(place, `${each.verb} ${each.party}'s ${each.words} at ${state.id}?`, [each.verb === "Lift" && effect], each.verb,
      () => send("DELETE", each.id ? route("schedule", each.party, each.id) : route("limits", each.party)));
  }

  function set(event) {
    event.preventDefault();
    const form = event.target;
    const { party, value, unit, from, until } = Object.fromEntries(new FormData(form));
    const body = { [unit]: Number(value), ...(from && { from: utc(from) }), ...(until && { until: utc(until) }) };
    const asked = unit === "kw" ? body.kw : (body.percent * state.max_power_kw) / 100;
    const lower = state.claims.find((other) => (other.party !== party || other.id) && other.kw < asked);
    const verb = from ? "Schedule" : "Set";
    confirm(place, `${verb} ${party}'s limit at ${state.id} to ${level(body)}?`, [
      unit === "percent" && `That is ${kw(asked)}.`,
      from ? `From ${bothZones(body.from)}.` : "It applies at once.",
      until ? `Until ${bothZones(body.until)}.` : !from && "It stands until it is lifted.",
      !from && lower && `The limit of ${holder(lower.party, lower.name)}, ${kw(lower.kw)}, is lower and prevails.`,
    ], verb, async () => {
      await send(from ? "POST" : "PUT", route(from ? "schedule" : "limits", party), { body });
      form.reset();
    });
  }

  return panel(parties.length > 1 || place.may("acknowledge") ? "Third parties' limits" : "Your limit",
    table("Own limits", own, {
      Party: (each) => each.party,
      Limit: (each) => [each.words, each.until && ` until ${time(each.until, 16)} UTC`],
      "": (each) => h("button", { onclick: () => end(each) }, each.verb),
    }, { key: (each) => `${each.party} ${each.id}`, empty: "None is set or scheduled." }),
    h("form.row", { onsubmit: set },
      field("Party", h("select", { name: "party" }, parties.map((party) => h("option", { key: party }, party)))),
      field("Limit", h("input", { name: "value", type: "number", min: 0, step: "any", required: true })),
      field("Unit", h("select", { name: "unit" }, h("option", { value: "kw" }, "kW"), h("option", { value: "percent" }, "% of maximum"))),
      field("From, UTC (empty: now)", h("input", { name: "from", type: "datetime-local" })),
      field("Until, UTC", h("input", { name: "until", type: "datetime-local" })),
      h("button", "Review")));
}

const level = (limit) => (typeof limit.kw === "number" ? kw(limit.kw) : `${limit.percent}\u00a0%`);
const utc = (typed) => new Date(`${typed}Z`).toISOString();

function bothZones(at) {
  const local = new Date(at).getTimezoneOffset() ? ` (${new Date(at).toLocaleString()} here)` : "";
  return `${time(at, 16)} UTC${local}`;
}
