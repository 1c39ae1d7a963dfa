// A line of levels over time, drawn by uPlot, with an optional dashed reference level.

import { MONTHS, dayAndMonth, fixed, placesFor } from "./format.js";

const DAY = 86_400;

const style = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);

function timeLabel(seconds, step) {
  const date = new Date(seconds * 1000);
  if (step < DAY) return date.toISOString().slice(11, 16);
  if (step < 28 * DAY) return dayAndMonth(date);
  return date.getUTCMonth() ? MONTHS[date.getUTCMonth()] : `${date.getUTCFullYear()}`;
}

function axes(view) {
  const shared = {
    stroke: () => style("--quiet"),
    font: `11px ${style("--font")}`,
    grid: { stroke: () => style("--rule"), width: 1 },
    ticks: { show: false },
  };
  const levels = (values) => values.map((value) => fixed(value, placesFor(values, 0)));
  return [
    {
      ...shared,
      size: 26,
      space: (plot, axis, from, to, width) => Math.max(72, view().daily ? (width * DAY) / (to - from) : 0),
      values: (plot, values, axis, space, step) => values.map((value) => timeLabel(value, step)),
    },
    {
      ...shared,
      side: 1,
      space: 40,
      size: (plot, labels) => 18 + 7 * Math.max(4, ...(labels ?? []).map((label) => label.length)),
      values: (plot, values) => levels(values),
    },
  ];
}

function drawReference({ ctx, bbox, valToPos }, level) {
  if (!level) return;
  const y = Math.round(valToPos(level, "y", true)) + 0.5;
  ctx.save();
  Object.assign(ctx, { strokeStyle: style("--quiet"), lineWidth: devicePixelRatio });
  ctx.setLineDash([3 * devicePixelRatio, 4 * devicePixelRatio]);
  ctx.stroke(new Path2D(`M${bbox.left},${y}h${bbox.width}`));
  ctx.restore();
}

function shade({ ctx, bbox }) {
  const gradient = ctx.createLinearGradient(0, bbox.top, 0, bbox.top + bbox.height);
  gradient.addColorStop(0, `${style("--accent")}38`);
  gradient.addColorStop(1, `${style("--accent")}00`);
  return gradient;
}

/** Gives a function that draws `{times, levels, reference, daily}`. `point(place)` hears of the cursor. */
export function plot(element, point, signal) {
  let view = { times: [], levels: [] };
  const span = (_, from, to) =>
    view.times.length ? [from, Math.max(to, from + (view.daily ? DAY : 600))] : [0, 1];
  const height = (_, low, high) =>
    uPlot.rangeNum(Math.min(low, view.reference || low), Math.max(high, view.reference || high), 0.1, true);
  // Within a day a level stands until the next, and a slope across a gap would show levels that never were.
  const [straight, stepped] = [uPlot.paths.linear(), uPlot.paths.stepped({ align: 1 })];
  const paths = (...given) => (view.daily ? straight : stepped)(...given);
  const options = {
    width: element.clientWidth,
    height: element.clientHeight,
    padding: [10, 0, 0, 22],
    legend: { show: false },
    cursor: { y: false, drag: { x: false } },
    tzDate: (seconds) => uPlot.tzDate(new Date(seconds * 1000), "Etc/UTC"),
    scales: { x: { range: span }, y: { range: height } },
    axes: axes(() => view),
    series: [
      {},
      {
        stroke: () => style("--accent"),
        fill: shade,
        paths,
        width: 1.5,
        points: { show: () => view.times.length < 2 },
      },
    ],
    hooks: {
      draw: [(chart) => view.times.length && drawReference(chart, view.reference)],
      setCursor: [(chart) => point(chart.cursor.idx)],
    },
  };
  const chart = new uPlot(options, [[], []], element);
  const sizes = new ResizeObserver(() =>
    chart.setSize({ width: element.clientWidth, height: element.clientHeight }),
  );
  sizes.observe(element);
  document.addEventListener("theme", () => chart.redraw(), { signal });
  signal.addEventListener("abort", () => (sizes.disconnect(), chart.destroy()));
  return (shown) => {
    view = shown;
    if (!signal.aborted) chart.setData([view.times, view.levels]);
  };
}
