// Elements are only ever built, never parsed, so users' text stays text.

/** `h("a.quiet", {href}, "text")`. Attributes that start with "on" are listeners. */
export function h(name, ...parts) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag || "div");
  const attributes = parts[0]?.constructor === Object ? parts.shift() : {};
  if (classes.length) element.classList.add(...classes);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value != null) element.setAttribute(key, value);
  }
  element.append(...parts.flat().filter((part) => part != null && part !== false));
  return element;
}

/** Touches the element only if something differs, which keeps a selection and spares the layout. */
export function show(element, text, tone = "") {
  if (element.textContent !== text) element.textContent = text;
  if ((element.dataset.tone ?? "") !== tone) element.dataset.tone = tone;
}

export function panel(name, title, tools, ...content) {
  return h(`section.panel.${name}`, { "aria-label": title }, h("header", h("h2", title), tools), ...content);
}

/** Pairs of label and value. Those without a value are left out. */
export function definitions(pairs) {
  const given = pairs.filter(([, value]) => value);
  return h(
    "dl",
    given.map(([label, value]) => h("div", h("dt", label), h("dd", value))),
  );
}

export const indexPage = (id) => `#/index/${encodeURIComponent(id)}`;
export const indexRoute = (id, rest = "") => `indices/${encodeURIComponent(id)}${rest}`;
export const downloadLink = (text, route) => h("a", { href: `api/${route}`, download: "" }, text);
