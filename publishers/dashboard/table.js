// A table that is updated in place, so that focus, scroll and selection outlast new numbers.

import { h, show } from "./dom.js";

/** Orders by `value`, with rows that have none last either way. */
export function comparing(value, direction) {
  return (one, other) => {
    const [a, b] = [value(one), value(other)];
    if (a == null || b == null) return (a == null) - (b == null);
    return direction * (a < b ? -1 : a > b ? 1 : 0);
  };
}

/** The order after a click on a heading: numbers start with the largest, text with A. */
export function turned(order, column) {
  const direction = order?.title === column.title ? -order.direction : column.number ? -1 : 1;
  return { title: column.title, direction };
}

export function markOrder(heading, column, order) {
  if (order?.title !== column.title) heading.removeAttribute("aria-sort");
  else heading.setAttribute("aria-sort", order.direction > 0 ? "ascending" : "descending");
}

/**
 * A column has a `title` and `text(row)`, and may have `tone(row)`, `value(row)` to sort by, `node(row)` in
 * place of its text (built anew when that changes), `bar(row)` between 0 and 1, and the flags `number`, `wide`
 * (takes spare room), `minor` (left out on a phone) and `operator` (shown only to one who has signed in).
 */
export function table(label, { empty = "None.", order = null, page = 100 } = {}) {
  const [head, body, note] = [h("tr"), h("tbody"), h("p.empty", empty)];
  const more = h("button.more", { type: "button", onclick: () => ((limit += 5 * page), draw()) });
  const grid = h("table", { "aria-label": label }, h("thead", head), body);
  const element = h(".scroll", { tabindex: 0, role: "group", "aria-label": label }, grid, note, more);
  let [columns, rows, limit] = [[], [], page];

  const cell = (tag, column) =>
    h([tag, ...["number", "wide", "minor", "operator"].filter((flag) => column[flag])].join("."));

  function heading(column) {
    const sort = () => ((order = turned(order, column)), draw());
    const element = cell("th", column);
    element.append(
      column.value ? h("button", { type: "button", onclick: sort }, column.title) : column.title,
    );
    return element;
  }

  function fill(element, column, row) {
    const text = column.text(row);
    if (!column.node) show(element, text, column.tone?.(row));
    else if (element.dataset.text !== text) {
      element.dataset.text = text;
      element.replaceChildren(...[column.node(row)].flat());
    }
    if (column.wide) element.title = text;
    if (column.bar) element.style.setProperty("--bar", column.bar(row));
  }

  function draw() {
    const by = columns.find((column) => column.title === order?.title);
    const shown = (by ? rows.toSorted(comparing(by.value, order.direction)) : rows).slice(0, limit);
    while (body.rows.length > shown.length) body.lastChild.remove();
    while (body.rows.length < shown.length)
      body.append(
        h(
          "tr",
          columns.map((column) => cell("td", column)),
        ),
      );
    columns.forEach((column, place) => {
      markOrder(head.cells[place], column, order);
      shown.forEach((row, line) => fill(body.rows[line].cells[place], column, row));
    });
    [grid.hidden, note.hidden, more.hidden] = [!rows.length, rows.length > 0, rows.length <= limit];
    show(more, `Show more (${rows.length - shown.length} left)`);
  }

  function update(newColumns, newRows) {
    const titles = (list) => list.map((column) => column.title).join();
    if (titles(newColumns) !== titles(columns)) {
      head.replaceChildren(...newColumns.map(heading));
      body.replaceChildren();
    }
    [columns, rows] = [newColumns, newRows];
    draw();
  }

  note.hidden = more.hidden = true;
  return { element, update };
}

export function textColumn(title, key, extras = {}) {
  return { title, text: (row) => row[key] ?? "", ...extras };
}

export function numberColumn(title, key, format, extras = {}) {
  return { title, number: true, text: (row) => format(row[key]), value: (row) => row[key], ...extras };
}
