// The figures behind a decision, which the operations view and its dialogs both show.

import { definitions, h } from "./dom.js";
import { fixed, full, signed, signedPercent, tone } from "./format.js";
import { market } from "./market.js";
import { table, textColumn } from "./table.js";

const decimals = (index) => market.byId.get(index)?.decimals ?? 2;
// The replies to commands have their levels as text.
export const levelText = (index, level) => fixed(level == null ? null : Number(level), decimals(index));
const figure = (title, text, extras) => ({ title, number: true, text, ...extras });
const more = (count, what) => count > 0 && h("p.empty", `And ${fixed(count)} more ${what}.`);

function filled(label, columns, rows) {
  const { element, update } = table(label);
  update(columns.filter(Boolean), rows);
  return element;
}

function range({ low, high }) {
  return low == null ? "no trades" : low === high ? full(low) : `${full(low)} – ${full(high)}`;
}

export function closeEvidence(
  index,
  { level, previous_close: previous, findings, figures, more_figures: rest },
) {
  const places = decimals(index);
  const change =
    previous && `${signed(level - previous, places)} (${signedPercent(100 * (level / previous - 1))})`;
  const columns = [
    textColumn("Instrument", "id"),
    figure("Official price", (row) => full(row.official), { tone: () => "held" }),
    figure("Day's range", range),
    figure("Last trade", (row) => full(row.last), { minor: true }),
    figure("Day before", (row) => full(row.previous), { minor: true }),
    figure("Effect in points", (row) => signed(row.points, places), { tone: (row) => tone(row.points) }),
  ];
  return [
    definitions([
      ["Held at", levelText(index, level)],
      ["Previous close", previous && levelText(index, previous)],
      ["Change", change],
    ]),
    figures.length > 0 && filled(`Suspect prices of ${index}`, columns, figures),
    more(rest, "prices"),
    h(
      "ul.findings",
      findings.map((text) => h("li", text)),
    ),
  ].filter(Boolean);
}

/** Of one `index`; or, without it, of days that each name theirs. */
export function oldAgainstNew({ index, days, more_days: rest }) {
  const change = (day) => (day.old == null || day.new == null ? null : day.new - day.old);
  const columns = [
    !index && textColumn("Index", "index"),
    textColumn("Date", "date"),
    figure("Old", (day) => levelText(index ?? day.index, day.old)),
    figure("New", (day) => levelText(index ?? day.index, day.new)),
    figure("Change", (day) => signed(change(day), decimals(index ?? day.index)), {
      tone: (day) => tone(change(day)),
    }),
    index && textColumn("Cause", "cause", { wide: true, minor: true, tone: () => "quiet" }),
  ];
  return [filled("Old against new", columns, days), more(rest, "days")].filter(Boolean);
}
