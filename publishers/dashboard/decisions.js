// An operator's commands: what each dialog shows, what it sends, and what it says afterwards.

import { h } from "./dom.js";
import { closeEvidence, levelText, oldAgainstNew } from "./evidence-tables.js";
import { capital, full, stamp } from "./format.js";
import { Refusal, askToDecide, command, field } from "./operator.js";
import { get } from "./service.js";

const SAME_JUMP = 0.05; // a held instrument goes on trading while its dialog is open

/** Writing a reason takes time, and nobody should decide on figures that they have not seen. */
async function requireUnchanged(isSame) {
  const { body } = await get("operations");
  if (!body) throw new Refusal("The service cannot be reached. Nothing was sent.");
  if (!isSame(body)) throw new Refusal("This has changed since you opened it. Nothing was sent: look again.");
}

export function approve({ index, date, reason, evidence }) {
  const content = evidence ? closeEvidence(index, evidence) : [h("p", `It waits, since ${reason}`)];
  const effect = evidence ? "It is recorded as it stands" : "It is recorded at the prices that there are";
  const note = h("p", `${effect}, and published with your reason.`);
  askToDecide(`Approve ${index} for ${date}`, "Approve and publish", [...content, note], async (signed) => {
    const isIt = (each) => each.index === index && each.date === date;
    await requireUnchanged(({ waiting }) =>
      waiting.some((w) => isIt(w) && w.evidence?.level === evidence?.level),
    );
    const { closes, unclosed } = await command("approve", { index, date, ...signed });
    if (!closes.some((close) => close.index === index && close.day === date))
      throw new Refusal(`${index} is not closed for ${date}: ${unclosed[0]?.reason ?? "it was not waiting"}`);
    return closes.map((each) =>
      h("p", `${each.index} closed ${each.day} at ${levelText(each.index, each.level)}.`),
    );
  });
}

export function restate(record) {
  const { index, since } = record;
  const note = `Every close from ${since} on is calculated again, for ${index} and the indices that stand on it.`;
  const content = [
    ...oldAgainstNew(record),
    h("p", `${note} Those that differ are published as new revisions.`),
  ];
  askToDecide(`Restate ${index}`, "Restate and publish", content, async (signed) => {
    const shown = JSON.stringify(record);
    await requireUnchanged((now) => now.out_of_step.some((each) => JSON.stringify(each) === shown));
    const days = await command("restate", { index, since, ...signed });
    const count = h("p", `${days.length} ${days.length === 1 ? "close was" : "closes were"} revised.`);
    return [count, ...(days.length ? oldAgainstNew({ days }) : [])];
  });
}

export function decideTick(action, { id, price, last_price: last }) {
  const effect = action === "accept" ? "It counts at once" : `The price stays at ${full(last)}`;
  const content = [
    h("p", `${id} is quoted at ${full(price)}, and was last good at ${full(last)}. ${effect}.`),
  ];
  askToDecide(`${capital(action)} the tick of ${id}`, capital(action), content, async (signed) => {
    await requireUnchanged(({ held }) =>
      held.some((t) => t.id === id && Math.abs(t.price / price - 1) < SAME_JUMP),
    );
    await command("decisions", { action, subject: id, ...signed });
    return `The tick of ${id} is ${action}ed.`;
  });
}

export function strike() {
  const fields = [
    field("Instrument"),
    field("Price", {
      inputmode: "decimal",
      pattern: "\\s*\\d*\\.?\\d+\\s*",
      title: "As it was sent, like 47.10",
    }),
    field("Time, if several ticks have that price", {
      required: null,
      placeholder: "2024-06-04T09:30:00.250Z",
    }),
  ];
  const note = h("p", "The level, high and low become what they would be if the tick had never come.");
  askToDecide("Strike a tick", "Strike", [note, ...fields.map(({ element }) => element)], async (signed) => {
    const [subject, price, time] = fields.map(({ input }) => input.value.trim());
    const wanted = { action: "strike", subject, price: Number(price), tick_time: time || null };
    const done = await command("decisions", { ...wanted, ...signed });
    return `The tick of ${subject} at ${full(done.price)} on ${stamp(done.tick_time / 1e6)} UTC is struck.`;
  });
}
