// An index's past closes with their revisions, and the explanation of the one chosen.

import { h, indexRoute, panel } from "./dom.js";
import { explanationPanel } from "./explanation.js";
import { fixed, signed, signedPercent, tone } from "./format.js";
import { newestOnly } from "./service.js";
import { table } from "./table.js";

const AT_FIRST = 60;

export function closeNote({ level, reason, operator, fallbacks }) {
  const missing = Object.keys(fallbacks).length;
  return [
    level == null && "Withdrawn",
    reason,
    missing && `${missing} ${missing === 1 ? "fallback" : "fallbacks"}`,
    operator && `by ${operator}`,
  ]
    .filter(Boolean)
    .join(" · ");
}

function columns({ decimals }, explain) {
  const change = (close) =>
    close.level != null && close.previous_close ? close.level - close.previous_close : null;
  const ratio = (close) => (change(close) == null ? null : (100 * change(close)) / close.previous_close);
  const direction = (close) => (close.replaced ? "replaced" : tone(change(close)));
  const label = (close) =>
    `${close.date}${close.replaced || close.revision > 1 ? ` r${close.revision}` : ""}`;
  const button = (close) => h("button.link", { type: "button", onclick: () => explain(close) }, label(close));
  return [
    { title: "Date", text: label, node: (close) => (close.level == null ? label(close) : button(close)) },
    {
      title: "Close",
      number: true,
      text: (c) => fixed(c.level, decimals),
      tone: (c) => (c.replaced ? "replaced" : ""),
    },
    {
      title: "Change",
      number: true,
      minor: true,
      text: (close) => signed(change(close), decimals),
      tone: direction,
    },
    { title: "%", number: true, text: (close) => signedPercent(ratio(close)), tone: direction },
    { title: "Note", wide: true, text: closeNote, tone: () => "quiet" },
  ];
}

export function closesPanels(index) {
  const get = newestOnly();
  const closes = table("Closes", { empty: "No close is recorded yet.", page: Infinity });
  const explanation = explanationPanel(index);
  const earlier = h(
    "button.more",
    { type: "button", hidden: "", onclick: () => ((limit *= 4), load()) },
    "Earlier closes",
  );
  let [limit, chosen] = [AT_FIRST, false];

  function explain(close) {
    chosen = true;
    explanation.load(close);
    explanation.element.scrollIntoView({ block: "nearest" });
  }

  async function load() {
    const { body } = await get(indexRoute(index.index, `/closes?revisions=true&limit=${limit}`));
    if (!body) return;
    const rows = body.closes.reverse();
    rows.forEach((close, place) => (close.replaced = rows[place - 1]?.date === close.date));
    closes.update(columns(index, explain), rows);
    earlier.hidden = rows.length < limit;
    const newest = rows.find((close) => close.level != null && !close.replaced);
    if (newest && !chosen) explanation.load(newest);
  }

  closes.element.append(earlier);
  const element = panel("closes", "Closes", h("span.reading", "Choose a date to explain it"), closes.element);
  return { element: h(".pair", element, explanation.element), load };
}
