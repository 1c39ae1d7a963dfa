// Small charts, fetched only for the indices in view.

import { tone } from "./format.js";
import { get, repeat } from "./service.js";

const FRESH_FOR = 4000;
const AT_ONCE = 100;

function svg(name, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  return element;
}

/** Keeps `sparkline` up to date on each index that `visible()` gives. */
export function fetchSparklines(visible, redraw) {
  const isDue = ({ sparkline, quote }) =>
    quote && !(performance.now() - sparkline?.fetched < FRESH_FOR * (sparkline?.quote === quote ? 10 : 1));

  repeat(async () => {
    const due = visible().filter(isDue).slice(0, AT_ONCE);
    if (!due.length) return;
    const { body } = await get(`sparklines?indices=${due.map((index) => index.index)}`);
    due.forEach((index, place) => {
      const found = body?.sparklines[place] ?? index.sparkline;
      index.sparkline = { levels: [], ...found, fetched: performance.now(), quote: body && index.quote };
    });
    redraw();
  }, 200);
}

/** A day is drawn against the previous close, in its colour; a run of closes in grey. */
export function sparkline(index) {
  const [area, base, line] = ["area", "base", "line"].map((name) => svg("path", { class: name }));
  const element = svg("svg", { class: "spark", viewBox: "0 0 100 100", preserveAspectRatio: "none" });
  element.ariaHidden = true;
  element.append(area, base, line);
  let drawn;

  function update() {
    const { levels, span } = index.sparkline ?? {};
    element.dataset.tone = span === "day" ? tone(index.quote.change) : "";
    if (drawn === levels || levels.length < 2) return;
    const reference = (span === "day" && index.quote.previous) || levels[0];
    const [low, high] = [Math.min(reference, ...levels), Math.max(reference, ...levels)];
    const y = (level) => (high === low ? 50 : 96 - (92 * (level - low)) / (high - low)).toFixed(1);
    const points = levels.map((level, n) => `${((100 * n) / (levels.length - 1)).toFixed(1)},${y(level)}`);
    line.setAttribute("d", `M${points.join("L")}`);
    area.setAttribute("d", `M${points.join("L")}V${y(reference)}H0Z`);
    base.setAttribute("d", `M0,${y(reference)}H100`);
    drawn = levels;
  }

  return { element, update };
}
