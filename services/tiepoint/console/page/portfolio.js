// The aggregator: the plan against its delivery, a manual plan, and direct control.

import { getOrWhy, send } from "./api.js";
import { chart } from "./chart.js";
import { confirm } from "./confirm.js";
import { h } from "./dom.js";
import { amount, facts, field, flag, href, panel, table, time, why } from "./parts.js";

const DUTIES = {
  energy: "Energy", fcr_up: "FCR up", fcr_down: "FCR down", ffr: "FFR", afrr_up: "aFRR up", afrr_down: "aFRR down",
  ramp_rate: "Ramp rate", peak_shaving: "Peak shaving", voltage: "Voltage", activation: "aFRR called", simulated_hz: "SIMULATED frequency",
};
const UNITS = { voltage: "kvar", simulated_hz: "Hz" };
const words = (duties) =>
  Object.entries(duties).map(([name, value]) => `${DUTIES[name] ?? name} ${amount(value, UNITS[name] ?? "kW")}`).join(", ") || "none";

export const portfolio = {
  load: () => getOrWhy(["portfolio"]),
  draw: (view, place) => [
    h("div.title", h("h1", "Portfolio"), view.planned_at && h("p.aside", `Planned ${time(view.planned_at)} UTC, as ${view.planned_because}.`)),
    view.refusal ? h("p", `There is no portfolio to show: ${view.refusal}.`) : [
      h("div.headline", facts({
        Mode: view.mode === "normal" ? "normal" : flag("low", view.mode),
        Given: amount(view.resources.reduce((sum, each) => sum + (each.power_kw ?? 0), 0), "kW"),
        "Expected revenue": view.revenue_eur === null ? "none" : amount(view.revenue_eur, "EUR", 0),
      })),
      view.problem && why(`The last plan stays in force: ${view.problem}`),
      panel("Plan and delivery", drawing(view)),
      panel("Services now", table("Services now", view.services, {
        Service: (each) => DUTIES[each.service],
        "Offered#": (each) => amount(each.offered_kw, "kW"),
        "Placed#": (each) => amount(each.placed_kw, "kW"),
        State: (each) => (each.placed_kw < 0.95 * each.offered_kw ? flag("high", "short") : "covered"),
      }, { key: (each) => each.service, empty: "Nothing is offered now." })),
      panel("Resources", resources(view, place)),
      place.may("command") && h("div.columns", directControl(view, place), manualPlan(view, place)),
      panel("The next six hours", table("Steps", view.steps, {
        "From, UTC": (each) => h("span.t", time(each.start, 16)),
        "Energy price#": (each) => each.prices?.energy !== undefined && amount(each.prices.energy, "EUR/MWh"),
        Offers: (each) => words(each.offers ?? {}).replace(/\bfcr\b/, "FCR").replace(/\bafrr\b/, "aFRR"),
      }, { key: (each) => each.start })),
    ],
  ],
};

function drawing({ at, delivered }) {
  const to = Date.parse(at) / 1000;
  const planned = delivered.map(([t, kw], n) => [t, delivered[n + 1]?.[0] ?? to, kw]).filter(([, , kw]) => kw !== null);
  return chart({
    from: Math.min(to - 60, delivered[0]?.[0] ?? to), to, maxKw: Math.max(1, ...planned.map(([, , kw]) => kw)),
    power: delivered.map(([t, , kw]) => [t, kw, kw]), limits: [], planned, joinedWithin: 12,
  });
}

const resources = (view, place) => table("Resources", view.resources, {
  Resource: (each) => each.id,
  Station: (each) => h("a", { href: href(["stations", each.station]) }, each.station),
  "Power#": (each) => each.power_kw !== null && amount(each.power_kw, "kW"),
  "Charge#": (each) => each.state_of_charge !== null && amount(100 * each.state_of_charge, "%"),
  Duties: (each) => (each.duties.simulated_hz ? flag("low", words(each.duties)) : words(each.duties)),
  State: (each) => (each.problem ? flag("high", each.problem) : each.direct ? flag("low", "direct control") : "by plan"),
  "": (each) => each.direct && place.may("command") && h("button", {
    onclick: () => confirm(place, `Give ${each.id} back to the plan?`, [], "Give back", () => send("DELETE", ["portfolio", "resources", each.id])),
  }, "Give back"),
}, { key: (each) => each.id });

function directControl(view, place) {
  function set(event) {
    event.preventDefault();
    const { resource, duty, value } = Object.fromEntries(new FormData(event.target));
    const { direct, duties: { activation, ...kept } } = view.resources.find((each) => each.id === resource);
    const body = { ...(direct && kept), [duty]: Number(value) };
    confirm(place, `Take direct control of ${resource}?`, [`Its duties are then: ${words(body)}.`, "It stands until it is given back."],
      "Set", () => send("PUT", ["portfolio", "resources", resource], { body }));
  }
  const choices = Object.entries(DUTIES).filter(([name]) => name !== "activation");
  return panel("Direct control", h("form.row", { onsubmit: set },
    field("Resource", h("select", { name: "resource" }, view.resources.map(({ id }) => h("option", { key: id }, id)))),
    field("Duty", h("select", { name: "duty" }, choices.map(([name, label]) => h("option", { value: name }, `${label}, ${UNITS[name] ?? "kW"}`)))),
    field("Amount", h("input", { name: "value", type: "number", step: "any", required: true })),
    h("button", "Review")));
}

function manualPlan(view, place) {
  async function give(event) {
    event.preventDefault();
    const form = event.target, [file] = form.file.files, bytes = new Uint8Array(await file.arrayBuffer());
    const csv = new TextDecoder({ 255: "utf-16le", 254: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
    const effects = ["It replaces the planner's plan for the steps that it covers.", "Reserves that were offered for them are held only if it names them."];
    confirm(place, `Follow ${file.name}?`, effects, "Follow", async () => {
      await send("PUT", ["portfolio", "plan"], { body: { csv } });
      form.reset();
    });
  }
  const withdraw = () => confirm(place, "Withdraw the manual plan?", [], "Withdraw", () => send("DELETE", ["portfolio", "plan"]));
  return panel("Manual plan", h("form.row", { onsubmit: give },
    field("CSV of start, end, resource, service, kw", h("input", { name: "file", type: "file", accept: ".csv,.tsv,.txt", required: true })),
    h("button", "Review"),
    view.has_manual_plan && h("button", { type: "button", onclick: withdraw }, "Withdraw")));
}
