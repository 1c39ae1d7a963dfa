// All traffic with the service. Tabs share this worker and its one stream, because a browser allows only
// six connections to a server. The requests that fail while the service is down stay out of their consoles.

const RETRY_AFTER = 1000;
const SILENT_FOR = 10_000; // the service speaks at least once a second
const api = (route) => new URL(`../api/${route}`, location.href);

const listeners = new Set();
let stream, timer;

function tell(kind, data) {
  for (const port of listeners) port.postMessage({ kind, data });
}

function hangUp() {
  clearTimeout(timer);
  stream?.close();
}

function lose() {
  hangUp();
  tell("lost");
  timer = setTimeout(connect, RETRY_AFTER);
}

function expectNews() {
  clearTimeout(timer);
  timer = setTimeout(lose, SILENT_FOR);
}

/** A new stream starts with every index and its level, which is also what a new listener needs. */
function connect() {
  hangUp();
  if (!listeners.size) return;
  stream = new EventSource(api("stream"));
  stream.onerror = lose;
  for (const kind of ["indices", "levels"]) {
    stream.addEventListener(kind, ({ data }) => {
      expectNews();
      tell(kind, data);
    });
  }
  expectNews();
}

/** A command has no time limit, since a restatement can take minutes. Its token is not kept here. */
async function answer(route, command, token) {
  const options = command
    ? { method: "POST", body: JSON.stringify(command), headers: { Authorization: `Bearer ${token}` } }
    : { signal: AbortSignal.timeout(30_000) };
  try {
    const response = await fetch(api(route), options);
    const body = await response.json();
    return response.ok ? { body } : { problem: body, status: response.status };
  } catch {
    return {};
  }
}

function serve(port) {
  port.onmessage = async ({ data: { kind, ticket, route, command, token } }) => {
    if (kind === "get" || kind === "post") {
      port.postMessage({ kind: "answer", ticket, data: await answer(route, command, token) });
    } else if (kind === "listen") {
      listeners.add(port);
      connect();
    } else {
      listeners.delete(port);
      if (!listeners.size) hangUp();
    }
  };
}

if ("onconnect" in self) self.onconnect = ({ ports }) => serve(ports[0]);
else serve(self);
