// How the service is doing: alerts, feeds, held and rejected ticks, and closes; and what to decide.

import { closeNote } from "./closes.js";
import { approve, decideTick, strike } from "./decisions.js";
import { h, indexPage, panel, show } from "./dom.js";
import { heldClosesPanel, outOfStepPanel } from "./evidence.js";
import { NONE, age, capital, fixed, full, signedPercent, stamp, tone, words } from "./format.js";
import { market } from "./market.js";
import { actionButton, operatorBar } from "./operator.js";
import { get, repeat } from "./service.js";
import { numberColumn, table, textColumn } from "./table.js";

const sum = (counts) => Object.values(counts).reduce((total, count) => total + count, 0);
const warnIf = (count) => (count ? "held" : "");
const timeColumn = (title, key, extras) => ({ title, text: (row) => stamp(row[key]), ...extras });
const indexColumn = textColumn("Index", "index", {
  node: ({ index }) => h("a", { href: indexPage(index) }, index),
});

const actionColumn = (key, buttons) => ({ title: "Decide", operator: true, text: key, node: buttons });

function feedState({ connected, standby, silent }) {
  if (!connected) return ["Disconnected", "disrupted"];
  return standby ? ["Standby", "quiet"] : silent ? ["Silent", "held"] : ["Connected", "firm"];
}

const FIGURES = {
  Service: (v) => (v.ready ? ["Ready", "firm"] : ["Not ready", "held"]),
  Broker: (v) => (v.broker_connected ? ["Connected", "firm"] : ["Lost", "disrupted"]),
  "Indices in hours": (v) => [`${fixed(v.indices_in_hours)} of ${fixed(market.indices.length)}`],
  "Ticks a second": (v) => [fixed(v.rate)],
  "Ticks accepted": (v) => [fixed(v.accepted)],
  "Ticks rejected": (v) => [fixed(sum(v.rejected)), warnIf(sum(v.rejected))],
  "Queue depth": (v) => [fixed(v.queue_depth)],
  "Levels published": (v) => [fixed(v.levels_published)],
  "Closes this run": (v) => [fixed(v.closes_recorded)],
  "Journal written": (v) => [`${fixed(v.journal_bytes / 1e6, 1)} MB`, warnIf(v.journal_ticks_lost)],
};

const disruption = (index) => ({ kind: "disruption", message: `declared for ${index || "every index"}` });
const jump = (tick) => 100 * (tick.price / tick.last_price - 1);

const TABLES = [
  {
    title: "Alerts",
    across: true,
    empty: "Nothing needs attention.",
    rows: (v) => [...v.disrupted.map(disruption), ...v.alerts],
    columns: [
      { title: "Kind", text: (alert) => capital(alert.kind), tone: () => "disrupted" },
      textColumn("Message", "message", { wide: true }),
    ],
  },
  {
    title: "Feeds",
    across: true,
    rows: (v) => v.feeds,
    columns: [
      textColumn("Feed", "name"),
      textColumn("Type", "kind", { minor: true }),
      { title: "State", text: (feed) => feedState(feed)[0], tone: (feed) => feedState(feed)[1] },
      { title: "Last tick", number: true, text: (feed) => (feed.ticks ? age(1000 * feed.age) : NONE) },
      numberColumn("Ticks", "ticks", fixed),
      ...["unreadable", "dropped", "reconnects"].map((key) =>
        numberColumn(capital(key), key, fixed, { minor: true }),
      ),
      textColumn("Last error", "error", { wide: true, tone: () => "quiet" }),
    ],
  },
  {
    title: "Held ticks",
    empty: "No tick is held.",
    rows: (v) => v.held,
    columns: [
      textColumn("Instrument", "id"),
      numberColumn("Price", "price", full),
      numberColumn("Last good", "last_price", full),
      {
        title: "Jump",
        number: true,
        text: (tick) => signedPercent(jump(tick)),
        tone: (tick) => tone(jump(tick)),
      },
      {
        title: "Held until",
        wide: true,
        text: (tick) => (tick.until ? stamp(tick.until) : "an operator decides"),
      },
      actionColumn(
        (tick) => `${tick.id} ${tick.price} ${tick.last_price}`,
        (tick) =>
          ["accept", "reject"].map((action) =>
            actionButton(capital(action), tick.id, () => decideTick(action, tick)),
          ),
      ),
    ],
  },
  {
    title: "Closes waiting",
    empty: "No close is waiting.",
    rows: (v) => v.waiting.filter((close) => !close.evidence),
    columns: [
      indexColumn,
      textColumn("Date", "date", { tone: (close) => (close.overdue ? "disrupted" : "") }),
      textColumn("Reason", "reason", { wide: true }),
      actionColumn(
        (close) => `${close.index} ${close.date} ${close.overdue}`,
        (close) => (close.overdue ? actionButton("Approve", close.index, () => approve(close)) : []),
      ),
    ],
  },
  {
    title: "Rejected ticks",
    empty: "No tick has been rejected.",
    rows: (v) => v.recently_rejected,
    summary: (v) =>
      Object.entries(v.rejected)
        .flatMap(([reason, count]) => (count ? `${words(reason)} ${fixed(count)}` : []))
        .join(" · "),
    columns: [
      timeColumn("Time (UTC)", "time", { minor: true }),
      { title: "Reason", text: (tick) => capital(tick.reason) },
      textColumn("Tick", "text", { wide: true, tone: () => "quiet" }),
    ],
  },
  {
    title: "Last closes",
    empty: "No close is recorded yet.",
    rows: (v) => v.closes,
    columns: [
      indexColumn,
      textColumn("Date", "date"),
      {
        title: "Close",
        number: true,
        text: (close) => fixed(close.level, market.byId.get(close.index)?.decimals ?? 2),
      },
      numberColumn("Rev", "revision", fixed),
      timeColumn("Recorded (UTC)", "recorded", { minor: true }),
      { title: "Note", wide: true, text: closeNote, tone: () => "quiet" },
    ],
  },
];

export function mountOperations(page, signal) {
  const figures = Object.entries(FIGURES).map(([label, read]) => ({ label, read, value: h("dd", NONE) }));
  const lists = TABLES.map((each) => ({
    ...each,
    ...table(each.title, { empty: each.empty }),
    note: h("span.reading"),
  }));
  const panels = lists.map(({ title, across, note, element }) =>
    panel(across ? "across" : "half", title, note, element),
  );
  const strip = h(
    "dl.figures",
    figures.map(({ label, value }) => h("div", h("dt", label), value)),
  );
  const cases = [heldClosesPanel(), outOfStepPanel()];
  let before = null;

  async function load() {
    const [{ body }, { body: last }] = await Promise.all([get("operations"), get("closes")]);
    if (!body || !last) return;
    const seconds = before && (performance.now() - before.read) / 1000;
    const rate = before?.accepted <= body.accepted ? (body.accepted - before.accepted) / seconds : null;
    const vitals = (before = { ...body, ...last, rate, read: performance.now() });
    for (const { read, value } of figures) show(value, ...read(vitals));
    for (const { update } of cases) update(vitals);
    for (const { update, columns, rows, note, summary } of lists) {
      update(columns, rows(vitals));
      show(note, summary?.(vitals) ?? "");
    }
  }

  const bar = operatorBar(signal, actionButton("Strike a tick", "", strike));
  const halves = h(".halves", ...cases.map(({ element }) => element), panels);
  page.append(h("h1.unseen", "Operations"), bar, strip, halves);
  repeat(load, 1500, signal);
}
