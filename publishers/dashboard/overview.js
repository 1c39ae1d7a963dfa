// Every index, live: searched, filtered by status and sorted. Beside an open index it is the watchlist.

import { h, show } from "./dom.js";
import { STATUS_MEANINGS, capital, fixed, kind } from "./format.js";
import { market } from "./market.js";
import { FIELDS, quoteParts } from "./quotes.js";
import { fetchSparklines } from "./sparklines.js";
import { comparing, markOrder, turned } from "./table.js";
import { virtualList } from "./virtual-list.js";

const MOST_TILES = 12;
const REORDER_AFTER = 3000; // rows that jumped with every tick could not be read, or clicked

const state = { order: null, status: "", opened: null, ordered: 0, tiles: [] };
const search = h("input", { type: "search", placeholder: "Search  /", "aria-label": "Search indices" });
const chips = ["", ...Object.keys(STATUS_MEANINGS)].map(chip);
const headings = Object.entries(FIELDS).map(heading);
const [body, tiles, empty] = [h(".rows", { role: "rowgroup" }), h(".tiles"), h("p.empty")];
const grid = h(
  ".grid",
  { role: "table", "aria-label": "Levels" },
  h(".row.head", { role: "row" }, headings),
  body,
);
const viewport = h(".viewport", { tabindex: -1 }, grid, empty, tiles);
const list = virtualList(viewport, body, row);

function chip(status) {
  const choose = () => change({ status: state.status === status ? "" : status });
  const attributes = { type: "button", value: status, title: STATUS_MEANINGS[status], onclick: choose };
  return h("button", attributes, h("span.status", { "data-tone": status }, capital(status || "all")), h("b"));
}

function heading([name, field]) {
  const sort = () => change({ order: turned(state.order, field) });
  const title = field.value ? h("button", { type: "button", onclick: sort }, field.title) : field.title;
  return h(`span.${name}${field.number ? ".number" : ""}`, { role: "columnheader" }, title);
}

function row(index) {
  const { parts, update } = quoteParts(index, Object.keys(FIELDS), { role: "cell" });
  const element = h(".row", { role: "row", "data-index": index.index }, Object.values(parts));
  const link = parts.id.firstChild;
  return {
    element,
    link,
    update() {
      link.ariaCurrent = index.index === state.opened ? "page" : null;
      update();
    },
  };
}

function tile(index) {
  const { parts, update } = quoteParts(index, ["id", "level", "name", "percent", "trend"]);
  const caption = h("small");
  parts.id.firstChild.tabIndex = -1;
  return {
    index,
    element: h(".tile", { "aria-hidden": true }, Object.values(parts), caption),
    update() {
      const { span, levels } = index.sparkline ?? {};
      show(caption, span === "closes" ? `Last ${levels.length} closes` : span ? "Intraday" : "");
      update();
    },
  };
}

function matching() {
  const wanted = search.value.toLowerCase().split(/\s+/).filter(Boolean);
  return market.indices.filter((index) => {
    const { name, isin, ric, ticker, currency } = index;
    index.words ??= [index.index, name, isin, ric, ticker, currency, kind(index)].join(" ").toLowerCase();
    const fits = !state.status || index.quote?.status === state.status;
    return fits && wanted.every((word) => index.words.includes(word));
  });
}

function arrange() {
  const by = Object.values(FIELDS).find((field) => field.title === state.order?.title);
  const shown = by ? matching().sort(comparing(by.value, state.order.direction)) : matching();
  Object.values(FIELDS).forEach((field, place) => markOrder(headings[place], field, state.order));
  grid.ariaRowCount = shown.length + 1;
  state.ordered = performance.now();
  state.tiles = (shown.length > MOST_TILES ? [] : shown).map(
    (index) => state.tiles.find((each) => each.index === index) ?? tile(index),
  );
  tiles.replaceChildren(...state.tiles.map((each) => each.element));
  list.set(shown);
}

function change(choice) {
  Object.assign(state, choice);
  viewport.scrollTop = 0;
  arrange();
  draw();
}

function draw() {
  const counts = { "": market.indices.length };
  for (const { quote } of market.indices) if (quote) counts[quote.status] = (counts[quote.status] ?? 0) + 1;
  for (const button of chips) {
    button.ariaPressed = button.value === state.status;
    button.hidden = !counts[button.value] && button.value !== state.status;
    show(button.lastChild, fixed(counts[button.value] ?? 0));
  }
  empty.hidden = list.items().length > 0;
  show(empty, market.indices.length ? "No index matches." : "There are no indices yet.");
  list.draw();
  for (const each of state.tiles) each.update();
}

function onSearchKey(event) {
  if (event.key !== "ArrowDown" && event.key !== "Enter") return;
  event.preventDefault();
  list.focus(0);
  if (event.key === "Enter" && list.items().length) document.activeElement.click();
}

export function mountOverview(element) {
  const filters = h(".chips", { role: "group", "aria-label": "Filter by status" }, chips);
  element.append(h(".tools", search, filters), viewport);
  search.addEventListener("input", () => change({}));
  search.addEventListener("keydown", onSearchKey);
  market.addEventListener("indices", arrange);
  market.addEventListener("levels", () => {
    if ((state.order || state.status) && performance.now() - state.ordered > REORDER_AFTER) arrange();
    draw();
  });
  fetchSparklines(list.visible, draw);
  return {
    search,
    mark(id) {
      const left = list.items().indexOf(market.byId.get(state.opened));
      state.opened = id;
      list.draw();
      if (!id && left >= 0 && document.activeElement === document.body) list.focus(left);
    },
  };
}
