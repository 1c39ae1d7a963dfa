// Light or dark: the system's choice, until the reader makes one. Fires "theme" on the document.

const system = matchMedia("(prefers-color-scheme: light)");
let chosen = null;

function remembering(use) {
  try {
    use(localStorage);
  } catch {
    // Storage may be forbidden; the choice then lasts as long as the page.
  }
}

function apply() {
  document.documentElement.dataset.theme = chosen ?? (system.matches ? "light" : "dark");
  document.dispatchEvent(new Event("theme"));
}

export function mountTheme(button) {
  remembering((storage) => (chosen = storage.getItem("theme")));
  system.addEventListener("change", apply);
  button.addEventListener("click", () => {
    chosen = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
    remembering((storage) => storage.setItem("theme", chosen));
    apply();
  });
  apply();
}
