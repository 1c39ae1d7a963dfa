// The panels of held closes and of records that are out of step. Each is hidden while it has no case.

import { approve, restate } from "./decisions.js";
import { h, indexPage, panel, show } from "./dom.js";
import { closeEvidence, oldAgainstNew } from "./evidence-tables.js";
import { fixed } from "./format.js";
import { actionButton } from "./operator.js";

const PAGE = 5;

/** A case is built anew only when it changes, so that focus and selection outlast the polling. */
function casesPanel(title, casesOf, build) {
  const list = h("div");
  const more = h("button.more", { type: "button", onclick: () => ((limit += 4 * PAGE), draw()) });
  const element = panel("across.cases", title, null, list, more);
  let [cases, built, limit] = [[], new Map(), PAGE];

  function draw() {
    const keyed = cases.slice(0, limit).map((each) => [JSON.stringify(each), each]);
    built = new Map(keyed.map(([key, each]) => [key, built.get(key) ?? build(each)]));
    const shown = [...built.values()];
    if (shown.length !== list.children.length || shown.some((each, at) => each !== list.children[at]))
      list.replaceChildren(...shown);
    [element.hidden, more.hidden] = [!cases.length, cases.length <= limit];
    show(more, `Show more (${fixed(cases.length - shown.length)} left)`);
  }

  draw();
  return { element, update: (report) => ((cases = casesOf(report)), draw()) };
}

function card(index, when, button, content) {
  return h(
    "article",
    h("header", h("a", { href: indexPage(index) }, index), h("span", when), button),
    content,
  );
}

export function heldClosesPanel() {
  const held = (report) => report.waiting.filter((close) => close.evidence);
  return casesPanel("Held closes", held, (close) => {
    const button = actionButton("Approve", close.index, () => approve(close));
    return card(close.index, close.date, button, closeEvidence(close.index, close.evidence));
  });
}

export function outOfStepPanel() {
  const records = (report) => report.out_of_step;
  return casesPanel("Records out of step", records, (record) => {
    const button = actionButton("Restate", record.index, () => restate(record));
    return card(record.index, `from ${record.since}`, button, oldAgainstNew(record));
  });
}
