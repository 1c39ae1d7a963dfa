// How one close follows from the one before, in points that add up.

import { definitions, downloadLink, h, indexRoute, panel, show } from "./dom.js";
import { capital, fixed, signed, tone, words } from "./format.js";
import { newestOnly } from "./service.js";
import { numberColumn, table, textColumn } from "./table.js";

const PLACES = 6;
const kindName = (kind) => (kind === "fx" ? "FX" : capital(kind));
const short = (value) => value?.toLocaleString("en-GB", { maximumFractionDigits: PLACES }) ?? "";

function detail({ note, before, after, source, price_date: dated }) {
  const moves = Object.keys({ ...before, ...after }).map((key) => {
    const label = key === "price" ? "" : `${words(key)} `;
    return `${label}${short(before[key])} → ${short(after[key])}`;
  });
  const fallback = source && source !== "close" && `${words(source)}${dated ? ` of ${dated}` : ""}`;
  return [note, ...moves, fallback].filter(Boolean).join(" · ");
}

const COLUMNS = [
  { title: "Step", text: (line) => kindName(line.kind) },
  textColumn("Member", "id"),
  { title: "Detail", wide: true, text: detail, tone: () => "quiet" },
  numberColumn("Points", "points", (points) => signed(points, PLACES), { tone: (line) => tone(line.points) }),
];

export function explanationPanel({ index, decimals }) {
  const get = newestOnly();
  const lines = table("Steps", { empty: "The start date has no steps." });
  const [summary, link, bridge] = [h("span.reading"), h("span"), h(".bridge")];

  async function load({ date, revision }) {
    const route = indexRoute(index, `/explanation?date=${date}&revision=${revision}`);
    const { body, problem } = await get(route);
    if (problem) show(summary, problem.error);
    if (!body) return;
    const pairs = [
      ["Previous", body.previous_date && fixed(body.previous_level, decimals)],
      ...Object.entries(body.totals).map(([kind, points]) => [kindName(kind), signed(points, PLACES)]),
      ["Close", fixed(body.level, decimals)],
    ];
    show(summary, `${date}, revision ${revision}`);
    link.replaceChildren(downloadLink("CSV", `${route}&format=csv`));
    bridge.replaceChildren(definitions(pairs));
    lines.update(COLUMNS, body.lines);
  }

  return { element: panel("explanation", "Explanation", [summary, link], bridge, lines.element), load };
}
