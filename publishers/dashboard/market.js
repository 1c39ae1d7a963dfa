// What the stream has said so far. Fires "indices" for a new list, "levels" for any news, and "back".

import { h, indexPage } from "./dom.js";
import { listen } from "./service.js";

export const market = Object.assign(new EventTarget(), {
  indices: [],
  byId: new Map(),
  statuses: [],
  simulated: false,
  connection: "connecting",
  now: NaN, // by the service's clock, which need not be the browser's
  alerts: 0,
});

/** An id, as a link if it is an index's. */
export const linked = (id) => (market.byId.has(id) ? h("a", { href: indexPage(id) }, id) : id);

let listed = "";

function list(text) {
  if (text === listed) return;
  const { indices, statuses, simulated } = JSON.parse(text);
  const byId = new Map(indices.map((index) => [index.index, index]));
  listed = text;
  Object.assign(market, { indices, byId, statuses, simulated });
  market.dispatchEvent(new Event("indices"));
}

function quote(levels, row, index) {
  const [level, previous, scale] = [levels.level[row], levels.previous_close[row], 10 ** index.decimals];
  const change = previous ? (Math.round(level * scale) - Math.round(previous * scale)) / scale : null;
  return {
    level,
    previous,
    change,
    percent: previous ? (100 * change) / previous : null,
    open: levels.open[row],
    high: levels.high[row],
    low: levels.low[row],
    status: market.statuses[levels.status[row]],
    provisional: levels.day[row] === index.provisional_day,
    time: levels.time[row],
    date: levels.day[row] * 86_400_000,
  };
}

function update(text) {
  const { time, started, alerts, levels } = JSON.parse(text);
  levels.number.forEach((number, row) => {
    market.indices[number].quote = quote(levels, row, market.indices[number]);
  });
  const wasAway = market.connection === "lost" || market.connection === "starting";
  Object.assign(market, { now: Date.parse(time), alerts, connection: started ? "live" : "starting" });
  if (started && wasAway) market.dispatchEvent(new Event("back"));
}

listen((kind, text) => {
  if (kind === "indices") return list(text);
  if (kind === "levels") update(text);
  else market.connection = "lost";
  market.dispatchEvent(new Event("levels"));
});
