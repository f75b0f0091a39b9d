// Signs in, finds the page for the address, and loads it again each second.

import { get, send } from "./api.js";
import { h, update } from "./dom.js";
import { alarms, fleet } from "./fleet.js";
import { incident } from "./incident.js";
import { field, flag, href, sentence, time, why } from "./parts.js";
import { portfolio } from "./portfolio.js";
import { overview, points, traffic } from "./station.js";

const PAGES = new Map(Object.entries({
  "": fleet, alarms, portfolio, "stations/*": overview, "stations/*/points": points, "stations/*/traffic": traffic, "stations/*/incident": incident,
}));
const EVERY_MS = 1000, NOTICE_MS = 6000;

/** `me` is undefined until it is known, and null while nobody is signed in. `shown` is what was last loaded. */
const state = { me: undefined, shown: null, trouble: null, notice: null, unacknowledged: 0, loading: false, again: false };

function here() {
  const [path, search] = location.hash.replace(/^#\/?/, "").split("?");
  const parts = path.split("/").filter(Boolean);
  return {
    path, parts, hash: location.hash,
    query: Object.fromEntries(new URLSearchParams(search)),
    page: PAGES.get(parts.map((part, n) => (n === 1 ? "*" : part)).join("/")) ?? fleet,
    may: (right) => state.me.rights.includes(right),
    replace(query) {
      history.replaceState(null, "", href(parts, query));
      refresh();
    },
    say(text) {
      state.notice = { text, until: performance.now() + NOTICE_MS };
      refresh();
    },
    act,
  };
}

async function act(action) {
  state.notice = await action().then(() => null, (refusal) => ({ text: refusal.message, refused: true, until: Infinity }));
  draw();
  refresh();
}

async function refresh() {
  if (state.loading) return (state.again = true);
  state.loading = true;
  try {
    if (state.me === undefined) state.me = await get(["session"]);
    if (state.me) await load(here());
    state.trouble = null;
  } catch (refusal) {
    if (refusal.status === undefined) throw refusal;
    if (refusal.status === 401) Object.assign(state, { me: null, shown: null });
    state.trouble = refusal.status === 401 ? null : refusal.message;
  } finally {
    state.loading = false;
  }
  draw();
  if (state.again) {
    state.again = false;
    refresh();
  }
}

async function load(place) {
  const before = state.shown?.path === place.path ? state.shown : null;
  if (!place.page.still || before?.hash !== place.hash) {
    if (place.page.still) draw();
    const data = await place.page.load(place, before?.data);
    if (data) state.shown = { path: place.path, hash: place.hash, data, at: new Date() };
  }
  state.unacknowledged = (await get(["alarms"], { limit: 1 })).unacknowledged;
}

function draw() {
  const place = here(), { me, trouble, notice, unacknowledged } = state;
  const shown = state.shown?.path === place.path ? state.shown : null;
  const stale = trouble && shown && !place.page.still;
  const tab = (parts, ...words) => h("a", { href: href(parts), "aria-current": place.path === parts.join("/") && "page" }, ...words);
  document.title = `${me && unacknowledged ? `(${unacknowledged}) ` : ""}${place.parts[1] ?? "Tiepoint"}`;
  update(document.getElementById("page"), h("div",
    h("header",
      h("b", "Tiepoint"),
      me && h("nav.tabs", { "aria-label": "Main" }, tab([], "Fleet"), tab(["portfolio"], "Portfolio"),
        tab(["alarms"], "Alarms", unacknowledged > 0 && [" ", flag("high", `${unacknowledged} new`)])),
      h("span.aside.clock", me && (place.page.still ? shown?.hash !== place.hash && "Loading…" : shown && `${time(shown.at)} UTC`)),
      me && h("span", `${me.name} (${me.role}) `, h("button", { onclick: () => act(signOut) }, "Sign out"))),
    h("div.messages",
      trouble && why(stale ? `Stale: this is the state of ${time(shown.at)} UTC. ${sentence(trouble)}` : trouble),
      notice?.refused && h("div.row", why(`Refused: ${notice.text}`), h("button", { onclick: () => act(async () => {}) }, "Dismiss")),
      h("p.done", { key: "done", role: "status" }, !notice?.refused && notice?.until > performance.now() && notice.text)),
    h("main", { key: me ? place.path : "sign-in", class: stale && "stale" },
      me === null ? signInForm() : shown && place.page.draw(shown.data, place))));
}

function signInForm() {
  function signIn(event) {
    event.preventDefault();
    const token = event.target.token.value.trim();
    act(async () => {
      const unknown = new Error("that token is not known, or has expired or been revoked");
      if (!/^[ -~]+$/.test(token)) throw unknown;
      const response = await send("POST", ["session"], { token }).catch((no) => Promise.reject(no.status === 401 ? unknown : no));
      state.me = await response.json();
    });
  }
  return h("form.sign-in", { onsubmit: signIn },
    h("h1", "Sign in"),
    field("Token", h("input", { name: "token", type: "password", autocomplete: "current-password", required: true, autofocus: true })),
    h("button.main", "Sign in"),
    h("p.aside", "An administrator makes one with ", h("code", "tiepoint token make"), "."));
}

async function signOut() {
  await send("DELETE", ["session"]);
  Object.assign(state, { me: null, shown: null });
}

addEventListener("hashchange", () => {
  state.notice = state.trouble = null;
  refresh();
});
addEventListener("keydown", (event) => {
  const search = document.getElementById("search");
  if (event.key === "/" && search && event.target !== search) {
    event.preventDefault();
    search.focus();
  }
});
setInterval(() => state.loading || refresh(), EVERY_MS);
refresh();
