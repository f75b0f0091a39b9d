// The fleet, and its alarms.

import { get } from "./api.js";
import { h } from "./dom.js";
import { PAGE, alarmTable, alarmText, amount, deadline, field, flag, gauge, holder, href, kw, link, pager, reading, table, time, why } from "./parts.js";

export const fleet = {
  load: ({ query }) => get(["stations"], { search: query.search, offset: query.offset, limit: PAGE }),
  draw: (found, place) => [
    h("div.title",
      h("h1", "Fleet"),
      h("p.aside", `${found.total} station${found.total === 1 ? "" : "s"}, ${amount(found.power_kw, "kW")}. `,
        `${found.limited} limited, ${found.alarmed} with alarms.`),
      field("Search", h("input", {
        type: "search", id: "search", value: place.query.search ?? "", maxlength: 200, placeholder: "Station, holder or alarm",
        oninput: (event) => place.replace({ search: event.target.value }),
      }))),
    h("div", found.sites.filter((site) => site.cut_off).map((site) =>
      why(`site ${site.name} is cut off. ${site.heard_at ? `It last answered at ${time(site.heard_at)} UTC` : "Its stations are not known"}`))),
    table("Stations", found.items, {
      Station: (each) => h("a", { href: href(["stations", each.id]) }, each.id),
      ...(found.items.some((each) => each.site) && { Site: (each) => [each.site, each.cut_off && [" ", flag("high", "cut off")]] }),
      Link: (each) => link(each.link),
      "Power#": (each) => [each.over_limit && [flag("high", "over"), " "], reading(each.power)],
      "": (each) => gauge(each.power && !each.power.stale ? each.power.value : 0, each.max_power_kw, each.limit_kw),
      "Limit#": (each) => each.limit_kw !== null && kw(each.limit_kw),
      "Held by": (each) => [holder(each.set_by, each.limit_name), each.local && [" ", flag("low", "local mode")]],
      Deadline: (each) => deadline(each.deadline),
      Alarms: (each) => each.worst_alarm && [alarmText(each.worst_alarm), each.alarms > 1 && ` and ${each.alarms - 1} more`],
    }, { key: (each) => each.id, empty: "No station matches." }),
    pager(found.total, place),
  ],
};

export const alarms = {
  load: ({ query }) => get(["alarms"], { offset: query.offset, limit: PAGE }),
  draw: (found, place) => [
    h("div.title", h("h1", "Alarms"), h("p.aside", "An alarm is listed until it has cleared and been acknowledged.")),
    alarmTable(found.items, place, true),
    pager(found.total, place),
  ],
};
