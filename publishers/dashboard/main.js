// The bar at the top, and which view the address asks for.

import { show } from "./dom.js";
import { capital, clock, day, fixed, stamp } from "./format.js";
import { mountIndex } from "./index-page.js";
import { market } from "./market.js";
import { mountOperations } from "./operations.js";
import { mountOverview } from "./overview.js";
import { mountTheme } from "./theme.js";

const element = (id) => document.getElementById(id);
const overview = mountOverview(element("overview"));
let leaving = new AbortController();

function notice() {
  if (market.connection === "starting")
    return "The service is starting. Levels appear as they are calculated.";
  if (market.connection !== "lost") return "";
  const since = market.now ? ` What you see is as of ${stamp(market.now)} UTC.` : "";
  return `Connection lost.${since} Trying again.`;
}

function drawBar() {
  document.body.dataset.connection = market.connection;
  show(element("connection"), capital(market.connection), market.connection);
  show(element("notice"), notice(), market.connection);
  show(element("alerts"), fixed(market.alerts));
  if (market.now) {
    element("clock").dataset.day = day(market.now);
    show(element("clock"), `${clock(market.now)} UTC`);
  }
  element("notice").hidden = !notice();
  element("alerts").hidden = !market.alerts;
  element("simulated").hidden = !market.simulated;
}

function route() {
  const [, name, id] = location.hash.split("/");
  const view = name === "operations" ? name : name === "index" && id ? name : "overview";
  const page = element("page");
  leaving.abort();
  leaving = new AbortController();
  page.replaceChildren();
  page.scrollTop = 0;
  document.body.dataset.view = view;
  document.title = `${{ overview: "Indices", operations: "Operations", index: id }[view]} · tickdex`;
  element("to-indices").ariaCurrent = view === "operations" ? null : "page";
  element("to-operations").ariaCurrent = view === "operations" ? "page" : null;
  overview.mark(view === "index" ? id : null);
  if (view === "index") mountIndex(page, id, leaving.signal);
  if (view === "operations") mountOperations(page, leaving.signal);
  if (view !== "overview" && !element("overview").offsetWidth) page.focus();
}

function onKey(event) {
  if (event.target === overview.search || event.ctrlKey || event.metaKey || event.altKey) return;
  if (document.querySelector("dialog[open]")) return;
  if (event.key === "Escape") location.hash = "#/";
  if (event.key !== "/") return;
  event.preventDefault();
  if (!overview.search.offsetWidth) {
    history.pushState(null, "", "#/");
    route();
  }
  overview.search.focus();
  overview.search.select();
}

mountTheme(element("theme"));
market.addEventListener("levels", drawBar);
addEventListener("hashchange", route);
addEventListener("keydown", onKey);
route();
