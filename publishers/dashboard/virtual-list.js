// A list of any length that keeps only the rows in view in the page. Arrow keys move among their links.

const SPARE_ROWS = 4;

/** `makeRow(item)` gives `{element, link, update}`. The row height is the style sheet's `--row`. */
export function virtualList(viewport, body, makeRow) {
  const rows = new Map();
  let items = [];
  let current = null; // the item whose link the Tab key reaches

  const rowHeight = () => parseFloat(getComputedStyle(body).getPropertyValue("--row"));

  function inView(height) {
    const first = Math.max(0, Math.floor(viewport.scrollTop / height) - SPARE_ROWS);
    return [first, items.slice(first, first + Math.ceil(viewport.clientHeight / height) + 2 * SPARE_ROWS)];
  }

  function draw({ scrolled } = {}) {
    const [height, focused] = [rowHeight(), body.contains(document.activeElement)];
    body.style.height = `${items.length * height}px`;
    const [first, shown] = inView(height);
    for (const [item, row] of rows) {
      if (shown.includes(item)) continue;
      row.element.remove();
      rows.delete(item);
    }
    if (!shown.includes(current)) current = shown[first ? SPARE_ROWS : 0];
    shown.forEach((item, place) => {
      if (scrolled && rows.has(item)) return;
      if (!rows.has(item)) rows.set(item, makeRow(item));
      const { element, update } = rows.get(item);
      if (body.children[place] !== element) body.insertBefore(element, body.children[place] ?? null);
      element.style.top = `${(first + place) * height}px`;
      element.ariaRowIndex = first + place + 2;
      update();
    });
    for (const [item, { link }] of rows) link.tabIndex = item === current ? 0 : -1;
    if (focused) rows.get(current)?.link.focus({ preventScroll: true });
  }

  function focus(place) {
    const [height, bounded] = [rowHeight(), Math.max(0, Math.min(items.length - 1, place))];
    const lowest = (bounded + 1) * height + body.offsetTop - viewport.clientHeight;
    viewport.scrollTop = Math.min(Math.max(viewport.scrollTop, lowest), bounded * height);
    current = items[bounded];
    draw();
    rows.get(current)?.link.focus({ preventScroll: true });
  }

  body.addEventListener("focusin", ({ target }) => {
    current = [...rows].find(([, row]) => row.link === target)?.[0] ?? current;
  });
  body.addEventListener("keydown", (event) => {
    const page = Math.floor(viewport.clientHeight / rowHeight()) - 1;
    const steps = {
      ArrowDown: 1,
      ArrowUp: -1,
      PageDown: page,
      PageUp: -page,
      Home: -Infinity,
      End: Infinity,
    };
    if (!(event.key in steps)) return;
    event.preventDefault();
    focus(items.indexOf(current) + steps[event.key]);
  });
  viewport.addEventListener("scroll", () => draw({ scrolled: true }), { passive: true });
  new ResizeObserver(() => requestAnimationFrame(() => draw())).observe(viewport);

  return {
    focus,
    draw,
    visible: () => (viewport.clientHeight ? [...rows.keys()] : []),
    items: () => items,
    set(newItems) {
      items = newItems;
      draw();
    },
  };
}
