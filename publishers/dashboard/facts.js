// What changes at most once a day: an index's terms and figures, what is coming, and its files.

import { definitions, downloadLink, h, indexPage, indexRoute, panel } from "./dom.js";
import { NONE, capital, dayAndMonth, fixed, full, words } from "./format.js";
import { market } from "./market.js";
import { table, textColumn } from "./table.js";

const FIGURES = {
  divisor: ["Divisor", full],
  decrement: ["Due at next close", (points) => `${fixed(points, 6)} points`],
  yield: ["Yield to maturity", (rate) => (rate == null ? NONE : `${fixed(rate, 2)}%`)],
  duration: ["Modified duration", (years) => fixed(years, 2)],
  market_value: ["Market value", fixed],
  cash: ["Cash", fixed],
  base: ["Base value", fixed],
};
const FILES = {
  closing: "Closing members",
  opening: "Opening members",
  actions: "Actions",
  proforma: "Pro-forma",
};

const yearly = ({ rate, points, basis }) =>
  `${rate == null ? `${full(points)} points` : `${full(100 * rate)}%`} a year, ACT/${basis}`;
const linked = (id) => (market.byId.has(id) ? h("a", { href: indexPage(id) }, id) : id);

function termsPanel({
  terms,
  figures,
  formula,
  return_type: returns,
  decimals,
  isin,
  ric,
  ticker,
  next_day: next,
}) {
  const { hours, fee, decrement } = terms;
  const times = hours && [hours.open, hours.close].filter(Boolean).map((time) => time.slice(0, 5));
  const pairs = [
    ["Formula", decrement ? "Decrement" : `${capital(formula)}, ${returns} return`],
    ["Underlying", decrement && linked(decrement.underlying)],
    ["Decrement", decrement && yearly(decrement)],
    ...Object.entries(FIGURES).map(([key, [label, format]]) => [
      label,
      key in figures && format(figures[key]),
    ]),
    ["Fee", fee && yearly(fee)],
    ["Hours", hours && `${times.join("–")} ${words(hours.timezone)}`],
    ["Published", hours?.open ? `Every ${hours.every}` : "At the close"],
    ["Calendar", terms.calendar],
    ["Next close", next],
    ["Start", `${fixed(terms.start_level, decimals)} on ${terms.start_date}`],
    ["ISIN", isin],
    ["RIC", ric],
    ["Ticker", ticker],
    ["Rulebook", terms.version],
  ];
  return panel("terms", "Terms", null, definitions(pairs));
}

function actionTerms(action) {
  return [
    action.new != null && `${full(action.new)} for ${full(action.old)}`,
    action.amount != null && `${full(action.amount)} ${action.currency ?? ""}`,
    action.price != null && `at ${full(action.price)}`,
    action.other,
  ]
    .filter(Boolean)
    .join(" ");
}

function comingPanel({ rebalance, proforma, actions }) {
  const names = (change) =>
    proforma?.members.filter((row) => row.change === change).map((row) => row.id) ?? [];
  const pairs = [
    ["Selection", rebalance?.selection_day],
    [
      "Rebalance",
      rebalance ? `${rebalance.rebalance_day}${rebalance.may_move ? " or later" : ""}` : "None planned",
    ],
    ["Joining", names("add").join(", ")],
    ["Leaving", names("drop").join(", ")],
  ];
  const list = table("Coming actions", { empty: "No actions in the next 30 days." });
  const columns = [
    { title: "Ex-date", text: (action) => dayAndMonth(new Date(action.date)) },
    textColumn("Member", "id"),
    { title: "Action", wide: true, text: (action) => `${capital(action.type)} ${actionTerms(action)}` },
  ];
  list.update(columns, actions);
  return panel("coming", "Coming", null, definitions(pairs), list.element);
}

function downloadsPanel({ index, files, terms, close }) {
  const links = [
    downloadLink("Closes", indexRoute(index, "/closes?format=csv")),
    close && downloadLink("All revisions", indexRoute(index, "/closes?format=csv&revisions=true")),
    terms.hours?.open && downloadLink("Day by minute", indexRoute(index, "/intraday?format=csv")),
    ...files.map((kind) => downloadLink(FILES[kind], indexRoute(index, `/files/${kind}`))),
  ];
  return panel("downloads", "Downloads", h("span.reading", "CSV"), h("p.links", links));
}

export function factPanels(details) {
  const makers = [termsPanel, !details.terms.decrement && comingPanel, downloadsPanel];
  return makers.filter(Boolean).map((make) => make(details));
}
