// Who is at the page, and the dialog in which they give a command.
// The token lives in this variable only: not in the address, in storage or in a cookie. A reload forgets it.

import { h, show } from "./dom.js";
import { post } from "./service.js";

const changes = new EventTarget();
let [token, name] = [null, ""];

function setToken(value) {
  token = value;
  document.body.toggleAttribute("data-operator", token !== null);
  changes.dispatchEvent(new Event("change"));
}

/** What a command's `send` throws, to be shown in its dialog. */
export class Refusal extends Error {}

/** Resolves to the service's reply. */
export async function command(route, body, offered = token) {
  const { body: reply, problem, status } = await post(route, body, offered);
  if (reply) return reply;
  if (status === 401) {
    setToken(null);
    throw new Refusal("The service does not take this token. Unless one is set, each run has a new one.");
  }
  if (problem) throw new Refusal(`${problem.error}. ${problem.remedy ?? ""}`);
  throw new Refusal(
    "The service did not answer, and may have done it all the same. Look before you try again.",
  );
}

/** Inputs have no `name`, so that a browser could not put them into an address. */
export function field(label, attributes = {}) {
  const input = h("input", { required: "", pattern: ".*\\S.*", autocomplete: "off", ...attributes });
  return { input, element: h("label", h("span", label), input) };
}

/** `send` resolves to what to show as the outcome, or to nothing if the dialog is to close. */
function openDialog(title, verb, content, send) {
  const [problem, confirm] = [h("p.refusal", { role: "alert" }), h("button.primary", verb)];
  const leave = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const body = h(".body", content, problem);

  async function submit(event) {
    event.preventDefault();
    show(problem, "");
    confirm.disabled = leave.disabled = true;
    try {
      const outcome = await send();
      if (!outcome) return dialog.close();
      body.replaceChildren(h(".outcome", { role: "status" }, outcome));
      confirm.remove();
      show(leave, "Close");
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      show(problem, error.message);
    } finally {
      confirm.disabled = leave.disabled = false;
      if (!confirm.isConnected) leave.focus();
    }
  }

  const form = h("form", { onsubmit: submit }, h("h2", title), body, h("footer", leave, confirm));
  const keepOpen = (event) => confirm.disabled && event.preventDefault();
  const dialog = h(
    "dialog",
    { "aria-label": title, onclose: () => dialog.remove(), oncancel: keepOpen },
    form,
  );
  document.body.append(dialog);
  dialog.showModal();
  [...form.querySelectorAll("input")].find((input) => !input.value)?.focus();
}

/** Asks for a name and a reason, which `send` gets as the command's `operator` and `reason`. */
export function askToDecide(title, verb, content, send) {
  const [who, why] = [field("Your name", { value: name }), field("Reason")];
  openDialog(title, verb, [...content, who.element, why.element], () => {
    name = who.input.value.trim();
    changes.dispatchEvent(new Event("change"));
    return send({ operator: name, reason: why.input.value.trim() });
  });
}

function signIn() {
  const who = field("Your name", { value: name, autocomplete: "username" });
  const secret = field("Token", { type: "password", autocomplete: "current-password" });
  const hint = h("p", "The token is TICKDEX_HTTP_TOKEN if that is set, or else in state/service.json.");
  openDialog("Sign in", "Sign in", [hint, who.element, secret.element], async () => {
    const offered = secret.input.value.trim();
    if (/[^ -~]/.test(offered)) throw new Refusal("A token has only ASCII letters, digits and signs.");
    await command("token", {}, offered);
    name = who.input.value.trim();
    setToken(offered);
  });
}

/** Shown only to one who has signed in. `subject` tells a screen reader which of several it is. */
export function actionButton(text, subject, onclick) {
  const label = `${text} ${subject}`.trim();
  return h("button.action.operator", { type: "button", "aria-label": label, onclick }, text);
}

export function operatorBar(signal, ...tools) {
  const state = h("span.reading");
  const toggle = h("button.action", { type: "button", onclick: () => (token ? setToken(null) : signIn()) });
  const draw = () => {
    show(state, token ? `Signed in as ${name}` : "Read-only. Deciding needs the service's token.");
    show(toggle, token ? "Sign out" : "Sign in");
  };
  changes.addEventListener("change", draw, { signal });
  draw();
  return h(".operator-bar", state, tools, toggle);
}
