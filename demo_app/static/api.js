// The server's state, and the requests that change it.

export const state = { devices: null, together: false, lost: false };

export const UNREACHABLE =
  "The app's server does not answer. Start it again, and this page will catch up.";
let onChange = () => {};
let queue = Promise.resolve();
let posting = 0;
let refreshWaits = false;

/** Requests go one at a time, so that edits arrive in order and no answer is out of date. */
function enqueue(job) {
  const result = queue.then(job);
  queue = result.catch(() => {});
  return result;
}

export function start(callback) {
  onChange = callback;
  let events;
  // A browser allows only a few connections to one server, so a hidden tab gives up its own.
  const listen = () => {
    events?.close();
    if (document.hidden) return;
    events = new EventSource("api/events");
    events.onmessage = events.onerror = refresh;
  };
  document.addEventListener("visibilitychange", listen);
  listen();
}

function refresh() {
  if (refreshWaits) return;
  refreshWaits = true;
  enqueue(() => {
    refreshWaits = false;
    return load();
  });
}

async function load() {
  try {
    Object.assign(state, await (await fetch("api/devices")).json(), { lost: false });
  } catch {
    state.lost = true;
  }
  if (!posting) onChange();
}

export const address = (device, path) => `api/devices/${encodeURIComponent(device)}/${path}`;

/** Posts a JSON object or a file. On failure the error has the server's answer as `.answer`. */
export function post(device, path, body = {}) {
  posting += 1;
  return enqueue(async () => {
    let answer = { error: UNREACHABLE };
    try {
      const response = await fetch(address(device, path), {
        method: "POST",
        body: body instanceof Blob ? body : JSON.stringify(body),
      });
      answer = { error: `The app's server failed (${response.status}). Its log says why.` };
      answer = await response.json();
    } catch {
      // `answer` already says what went wrong.
    }
    posting -= 1;
    await load();
    if (answer.error) throw Object.assign(new Error(answer.error), { answer });
    return answer;
  });
}
