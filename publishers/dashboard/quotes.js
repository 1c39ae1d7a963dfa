// The parts of a live quote, for the rows, tiles and headings that show one.

import { h, indexPage, show } from "./dom.js";
import { NONE, age, fixed, kind, signed, signedPercent, tone } from "./format.js";
import { market } from "./market.js";
import { sparkline } from "./sparklines.js";

const level = (title, key) => ({
  title,
  number: true,
  value: (index) => index.quote?.[key],
  text: (index) => fixed(index.quote?.[key], index.decimals),
});
const text = (title, value) => ({ title, value, text: value });
const direction = (index) => tone(index.quote?.change);

export const FIELDS = {
  id: text("Index", (index) => index.index),
  name: text("Name", (index) => index.name),
  kind: text("Type", kind),
  currency: text("Ccy", (index) => index.currency),
  level: { ...level("Level", "level"), tone: (index) => (index.quote?.provisional ? "provisional" : "") },
  change: { ...level("Change", "change"), tone: direction, text: (i) => signed(i.quote?.change, i.decimals) },
  percent: {
    ...level("%", "percent"),
    tone: direction,
    text: (index) => signedPercent(index.quote?.percent),
  },
  trend: { title: "Trend" },
  open: level("Open", "open"),
  high: level("High", "high"),
  low: level("Low", "low"),
  previous: level("Prev close", "previous"),
  status: { ...text("Status", (index) => index.quote?.status ?? "waiting"), tone: (i) => i.quote?.status },
  age: {
    title: "Age",
    number: true,
    value: (index) => index.quote && -index.quote.time,
    text: (index) => (index.quote ? age(market.now - index.quote.time) : NONE),
  },
};

/** An element for each of these fields, and one `update` for them all. */
export function quoteParts(index, names, attributes = {}) {
  const [parts, updates] = [{}, []];
  for (const name of names) {
    const field = FIELDS[name];
    parts[name] = h(`span.${name}${field.number ? ".number" : ""}`, { ...attributes });
    if (name === "trend") {
      const { element, update } = sparkline(index);
      parts.trend.append(element);
      updates.push(update);
    } else if (name === "id") {
      parts.id.append(h("a", { href: indexPage(index.index), title: index.name }, index.index));
    } else {
      updates.push(() => show(parts[name], field.text(index), field.tone?.(index)));
    }
  }
  return { parts, update: () => updates.forEach((update) => update()) };
}
