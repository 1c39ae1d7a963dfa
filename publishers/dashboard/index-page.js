// One index: its live quote, and the panels below it.

import { chartPanel } from "./chart.js";
import { closesPanels } from "./closes.js";
import { definitions, h, indexRoute, show } from "./dom.js";
import { factPanels } from "./facts.js";
import { STATUS_MEANINGS, kind, stamp } from "./format.js";
import { market } from "./market.js";
import { membersPanel } from "./members.js";
import { FIELDS, quoteParts } from "./quotes.js";
import { newestOnly, repeat } from "./service.js";

const RANGE = ["open", "high", "low", "previous"];

function quoteHeading(index, factsheet, signal) {
  const { parts, update } = quoteParts(index, ["level", "change", "percent", "status", "age", ...RANGE]);
  const time = h("span");
  const provisional = h("span", { title: "The day before is not closed, so these levels may yet change" });
  const draw = () => {
    update();
    parts.status.title = STATUS_MEANINGS[index.quote?.status] ?? "";
    show(provisional, index.quote?.provisional ? "Provisional" : "", "held");
    show(time, index.quote ? `${stamp(index.quote.time)} UTC` : "");
  };
  market.addEventListener("levels", draw, { signal });
  draw();
  return h(
    "header.quote",
    h(
      ".title",
      h("h1", index.index),
      h("span.name", index.name),
      h("span.tag", kind(index)),
      h("span.tag", index.currency),
      factsheet,
    ),
    h(".last", parts.level, parts.change, parts.percent),
    definitions(RANGE.map((name) => [FIELDS[name].title, parts[name]])),
    h(".state", parts.status, provisional, time, parts.age),
  );
}

function build(page, index, signal) {
  const get = newestOnly();
  const [chart, members, closes] = [
    chartPanel(index, signal),
    membersPanel(index, signal),
    closesPanels(index),
  ];
  const [side, problem] = [h(".side"), h("p.problem", { hidden: "" })];
  const href = `api/${indexRoute(index.index, "/factsheet")}`;
  const factsheet = h("a", { href, target: "_blank", hidden: "" }, "Factsheet");
  let [known, knownClose, phase] = ["", undefined, undefined];

  async function load() {
    const { body } = await get(indexRoute(index.index));
    if (!body) return;
    const [facts, close] = [JSON.stringify({ ...body, quote: null }), JSON.stringify(body.close)];
    if (facts !== known) side.replaceChildren(...factPanels(body));
    if (close !== knownClose) for (const each of [closes, members, chart]) each.load();
    [known, knownClose, problem.hidden] = [facts, close, !body.problem];
    factsheet.hidden = !body.close;
    show(problem, body.problem ?? "");
  }

  function loadOnNewPhase() {
    const now = `${index.quote?.date} ${index.quote?.status === "closed"}`;
    if (phase !== undefined && phase !== now) load();
    phase = now;
  }

  const panels = h(".columns", h(".stack", chart.element, members.element), side);
  page.replaceChildren(quoteHeading(index, factsheet, signal), problem, panels, closes.element);
  market.addEventListener("levels", loadOnNewPhase, { signal });
  market.addEventListener("back", () => ((knownClose = undefined), load()), { signal });
  repeat(load, 10_000, signal);
}

/** The page is built anew whenever the service lists its indices anew. */
export function mountIndex(page, id, signal) {
  let [built, shown] = [new AbortController(), null];

  function follow() {
    const index = market.byId.get(id);
    if (index === shown && index) return;
    built.abort();
    [built, shown] = [new AbortController(), index];
    if (index) build(page, index, built.signal);
    else page.replaceChildren(h("p.empty", market.connection === "live" ? `There is no index ${id}.` : ""));
  }

  signal.addEventListener("abort", () => built.abort());
  market.addEventListener("levels", follow, { signal });
  follow();
}
