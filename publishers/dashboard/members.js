// An index's members, with their weights and what each has added to the day's change.

import { h, indexRoute, panel, show } from "./dom.js";
import { NONE, age, fixed, percent, placesFor, signed, signedPercent, tone, words } from "./format.js";
import { linked, market } from "./market.js";
import { newestOnly, repeat } from "./service.js";
import { numberColumn, table, textColumn } from "./table.js";

function columns(members, decimals) {
  const values = (key) => members.map((member) => member[key]);
  const has = (key) => values(key).some((value) => value != null);
  const even = (title, key, least, most, extras) => {
    const places = placesFor(values(key), least, most);
    return has(key) && numberColumn(title, key, (value) => fixed(value, places), extras);
  };
  const heaviest = values("weight").reduce((one, other) => Math.max(one, Math.abs(other)), 0);
  const foreign = values("fx").some((rate) => rate !== 1);
  const unusual = members.some((member) => member.standing || !["close", "trade"].includes(member.source));
  const minor = { minor: true };
  return [
    textColumn("Member", "id", { value: (member) => member.id, node: (member) => linked(member.id) }),
    textColumn("Name", "name", { value: (member) => member.name, wide: true, minor: true }),
    foreign && textColumn("Ccy", "currency", minor),
    even("Shares", "shares", 0, values("shares").some((count) => count > 1000) ? 2 : 6, minor),
    has("amount") && numberColumn("Amount", "amount", (amount) => `${fixed(amount / 1e6, 1)}m`, minor),
    even("Price", "price", 2, 4),
    numberColumn("%", "move", signedPercent, { tone: (member) => tone(member.move) }),
    has("last_trade") && numberColumn("Last trade", "silence", (ms) => (ms == null ? NONE : age(ms)), minor),
    foreign && even("FX", "fx", 4, 6, minor),
    even("Accrued", "accrued", 3, 3, minor),
    even("Yield %", "yield", 2, 2, minor),
    even("Duration", "duration", 2, 2, minor),
    numberColumn("Weight", "weight", percent, { bar: (member) => Math.abs(member.weight) / heaviest }),
    numberColumn("Points", "points", (points) => signed(points, decimals), { tone: (m) => tone(m.points) }),
    unusual && {
      title: "Source",
      minor: true,
      text: (m) => words(m.standing ?? m.source),
      tone: (m) => (m.standing ? "held" : "quiet"),
    },
  ].filter(Boolean);
}

export function membersPanel(index, signal) {
  const get = newestOnly();
  const members = table("Members", {
    order: { title: "Weight", direction: -1 },
    empty: index.kind === "cash" ? "A cash index has none." : "None before the first close.",
  });
  const [summary, rest] = [h("span.reading"), h("footer")];
  const decimals = Math.max(index.decimals, 4);
  const others = index.formula === "exposure" ? "Financing, fees" : "Fees, rebalancing, leavers";
  let live = false;

  async function load() {
    const { body, problem } = await get(indexRoute(index.index, "/members"));
    if (problem) members.update([], []);
    if (!body) return;
    live = body.live;
    for (const member of body.members) {
      member.move = member.previous_price ? 100 * (member.price / member.previous_price - 1) : null;
      member.silence = member.last_trade ? market.now - Date.parse(member.last_trade) : null;
    }
    members.update(columns(body.members, decimals), body.members);
    show(summary, `${fixed(body.members.length)}, ${live ? "live on" : "at the close of"} ${body.date}`);
    show(rest, `${others} and rounding: ${signed(body.other_points, decimals)} points`);
  }

  repeat(() => (live || index.quote?.status !== "closed" ? load() : null), 1500, signal);
  return { element: panel("members", "Members", summary, members.element, rest), load };
}
