// The page's end of the line to the service; see worker.js.

const script = new URL("worker.js", import.meta.url);
// A tab from before an upgrade keeps the old worker alive, so change the name when the messages change.
const port = window.SharedWorker ? new SharedWorker(script, "2").port : new Worker(script);
const waiting = new Map();
let tickets = 0;
let hear = () => {};

port.onmessage = ({ data: { kind, ticket, data } }) => {
  if (kind !== "answer") return hear(kind, data);
  waiting.get(ticket)(data);
  waiting.delete(ticket);
};

/** Resolves to `{body}`, to `{problem, status}` if the service refuses, or to `{}` if it cannot be reached. */
function ask(request) {
  return new Promise((resolve) => {
    waiting.set(++tickets, resolve);
    port.postMessage({ ...request, ticket: tickets });
  });
}

export const get = (route) => ask({ kind: "get", route });
export const post = (route, command, token) => ask({ kind: "post", route, command, token });

/** A hidden tab stops listening, so that nothing piles up for it. */
export function listen(listener) {
  const follow = () => port.postMessage({ kind: document.hidden ? "leave" : "listen" });
  hear = listener;
  document.addEventListener("visibilitychange", follow);
  follow();
}

/** Run `job` now and then again and again, never twice at once, until `signal` aborts. */
export async function repeat(job, milliseconds, signal) {
  while (!signal?.aborted) {
    if (!document.hidden) await job();
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
  }
}

/** A `get` whose answer is `{}` if a later one has been asked for since. */
export function newestOnly() {
  let asked = 0;
  return async (route) => {
    const mine = ++asked;
    const answer = await get(route);
    return mine === asked ? answer : {};
  };
}
