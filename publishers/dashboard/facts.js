// What changes at most once a day: an index's terms and figures, what is coming, and its files.

import { definitions, downloadLink, h, indexRoute, panel } from "./dom.js";
import { NONE, capital, dayAndMonth, fixed, full, kind, percent, words } from "./format.js";
import { linked } from "./market.js";
import { table, textColumn } from "./table.js";

const FIGURES = {
  exposure: ["Exposure", percent],
  volatility: ["Realised volatility", percent],
  rate: ["Rate", (rate) => `${full(rate)}%`],
  hedge: ["Gain of the forwards", (points) => `${fixed(points, 6)} points`],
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

const share = (fraction) => `${full(100 * fraction)}%`;
const yearly = ({ rate, points, basis }) =>
  `${rate == null ? `${full(points)} points` : share(rate)} a year, ACT/${basis}`;

const followed = ({ decrement, exposure, hedge }) => decrement ?? exposure ?? hedge;

function exposureTerms({ target, rate, spread, borrow, basis }) {
  const margin = spread ? `${spread < 0 ? "−" : "+"} ${share(Math.abs(spread))}` : null;
  return [
    ["Target volatility", target && share(target.volatility)],
    ["Greatest exposure", target && share(target.cap)],
    ["Interest", (rate || margin) && `${[rate, margin].filter(Boolean).join(" ")}, ACT/${basis}`],
    ["Cost of shorting", borrow && `${share(borrow)} a year`],
  ];
}

function termsPanel(details) {
  const { terms, figures, formula, decimals, isin, ric, ticker, next_day: next } = details;
  const { hours, fee, decrement, exposure, hedge } = terms;
  const [follows, underlying] = [followed(terms), followed(terms)?.underlying];
  const times = hours && [hours.open, hours.close].filter(Boolean).map((time) => time.slice(0, 5));
  const shown = (key) => key in figures && (key !== "exposure" || underlying);
  // Any other index has the days of its underlying, or of its rate.
  const ownCalendar = !follows || (!underlying && exposure.days === "calendar");
  const pairs = [
    ["Formula", follows ? kind(details) : `${capital(formula)}, ${details.return_type} return`],
    ["Underlying", underlying && linked(underlying)],
    ["Decrement", decrement && yearly(decrement)],
    ...Object.entries(FIGURES).map(([key, [label, format]]) => [label, shown(key) && format(figures[key])]),
    ...(exposure ? exposureTerms(exposure) : []),
    ["Hedge ratio", hedge && share(hedge.ratio)],
    ["Fee", fee && yearly(fee)],
    ["Hours", hours && `${times.join("–")} ${words(hours.timezone)}`],
    ["Published", hours?.open ? `Every ${hours.every}` : "At the close"],
    ["Calendar", ownCalendar && terms.calendar],
    ["Next close", next],
    ["Start", `${fixed(terms.start_level, decimals)} on ${terms.start_date}`],
    ["Last day", terms.end_date],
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

function comingPanel({ rebalance, proforma, actions, terms }) {
  const names = (change) =>
    proforma?.members.filter((row) => row.change === change).map((row) => row.id) ?? [];
  const planned = rebalance && `${rebalance.rebalance_day}${rebalance.may_move ? " or later" : ""}`;
  const pairs = [
    ["Selection", rebalance?.selection_day],
    ["Rebalance", !followed(terms) && (planned ?? "None planned")],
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
  const coming = !followed(details.terms) || details.actions.length > 0;
  const makers = [termsPanel, coming && comingPanel, downloadsPanel];
  return makers.filter(Boolean).map((make) => make(details));
}
