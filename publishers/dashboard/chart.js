// An index's chart: the day by minute, which the stream extends, or its closes.

import { h, indexRoute, panel, show } from "./dom.js";
import { day, fixed, signedPercent, stamp } from "./format.js";
import { market } from "./market.js";
import { plot } from "./plot.js";
import { newestOnly, repeat } from "./service.js";

const RANGES = { Day: 0, "1M": 31, "6M": 183, "1Y": 366, "5Y": 1827, All: Infinity };
const WITHOUT_A_DAY = "6M";

/** An opening level that stood for an hour or more would take the room of those that moved. */
function fromFirstTrade(levels) {
  return Date.parse(levels[1]?.time) - Date.parse(levels[0]?.time) >= 3_600_000 ? levels.slice(1) : levels;
}

export function chartPanel(index, signal) {
  const get = newestOnly();
  const buttons = Object.keys(RANGES).map((name) =>
    h("button", { type: "button", value: name, onclick: () => ((chosen = name), load()) }, name),
  );
  const [canvas, reading, empty] = [
    h(".plot", { role: "img" }),
    h("span.reading"),
    h("p.empty", { hidden: "" }),
  ];
  const ranges = h(".chips", { role: "group", "aria-label": "Range" }, buttons);
  const element = panel("chart", "Chart", [reading, ranges], canvas, empty);
  const draw = plot(canvas, read, signal);
  let [chosen, view, loading] = [null, { times: [], levels: [] }, null];

  function read(place) {
    const at = place ?? view.times.length - 1;
    if (!(at in view.times)) return show(reading, "");
    const [time, level, base] = [view.times[at] * 1000, view.levels[at], view.reference ?? view.levels[0]];
    const when = view.daily ? day(time) : `${stamp(time).slice(0, -3)} UTC`;
    show(reading, `${when}   ${fixed(level, index.decimals)}   ${signedPercent(100 * (level / base - 1))}`);
  }

  function present(name, rows, timeKey, extras) {
    const times = rows.map((row) => Date.parse(row[timeKey]) / 1000);
    view = { times, levels: rows.map((row) => row.level), ...extras };
    for (const button of buttons) button.ariaPressed = button.value === name;
    canvas.ariaLabel = `${index.index}: ${rows.length} ${view.daily ? "closes" : "levels by minute"}`;
    empty.hidden = rows.length > 0;
    show(empty, view.daily ? "No close is recorded in this range." : "There are no intraday levels.");
    draw(view);
    read();
  }

  async function load() {
    loading = index.quote?.date;
    if (!chosen || chosen === "Day") {
      const { body } = await get(indexRoute(index.index, "/intraday"));
      if (!body) return;
      const extras = { date: Date.parse(body.date), reference: index.quote?.previous };
      if (body.levels.length || chosen) return present("Day", fromFirstTrade(body.levels), "time", extras);
    }
    const name = chosen ?? WITHOUT_A_DAY;
    const first = (index.quote?.date ?? market.now) - RANGES[name] * 86_400_000;
    const { body } = await get(
      indexRoute(index.index, `/closes${isFinite(first) ? `?from=${day(first)}` : ""}`),
    );
    if (body) present(name, body.closes, "date", { daily: true });
  }

  function extend() {
    const { quote } = index;
    if (quote?.date !== loading) return load();
    if (!quote || view.date !== quote.date || ["closed", "disrupted"].includes(quote.status)) return;
    const [minute, last] = [Math.floor(quote.time / 60_000) * 60, view.times.length - 1];
    if (minute < view.times[last] || (minute === view.times[last] && quote.level === view.levels[last]))
      return;
    const place = minute === view.times[last] ? last : last + 1;
    [view.times[place], view.levels[place]] = [minute, quote.level];
    draw(view);
    if (!canvas.matches(":hover")) read();
  }

  market.addEventListener("levels", extend, { signal });
  // The stream skips minutes while the tab is hidden, or if the clock runs fast.
  repeat(() => (view.daily && chosen ? null : load()), 15_000, signal);
  return { element, load };
}
