// What every page shares. Pages work without it, apart from uploads, the viewer and drawing masks.

const words = document.body.dataset;

// Rejects with a sentence for the user.
async function ask(address, options = {}) {
  let reply;
  try {
    reply = await fetch(address, { ...options, headers: { "X-CSRF-Token": words.csrf, ...options.headers } });
  } catch {
    throw new Error(words.offline);
  }
  if (reply.ok) return reply;
  const said = await reply.json().catch(() => ({}));
  throw Object.assign(new Error(said.error ?? words.offline), { status: reply.status });
}

function complain(form, sentence) {
  form.querySelector(":scope > .note.bad")?.remove();
  const note = Object.assign(document.createElement("p"), { className: "note bad", role: "alert", textContent: sentence });
  form.appendChild(note).scrollIntoView({ block: "center" });
}

function follow(reply) {
  const target = new URL(reply.headers.get("Location"), location);
  if (target.pathname + target.search === location.pathname + location.search) location.reload();
  else location.assign(target);
}

// Sending a form from here keeps what was typed when the node refuses it or the network is down.
document.addEventListener("submit", async (event) => {
  const form = event.target;
  const hasDraft = () => Object.keys(localStorage).some((key) => key.startsWith("draft "));
  const question = event.submitter?.dataset.confirm ?? (event.submitter?.dataset.confirmDraft && hasDraft() && event.submitter.dataset.confirmDraft);
  if (event.defaultPrevented) return;
  if (form.ariaBusy || (question && !confirm(question))) return event.preventDefault();
  if (form.method !== "post" || "plain" in form.dataset) return;
  event.preventDefault();
  const fields = new FormData(form, event.submitter);
  const file = fields.get("file");
  let address = event.submitter?.getAttribute("formaction") ?? form.getAttribute("action");
  if (file) {
    fields.delete("csrf");
    fields.set("file", file.name);
    address += `${address.includes("?") ? "&" : "?"}${new URLSearchParams(fields)}`;
  }
  form.ariaBusy = "true";
  try {
    const reply = await ask(address, { method: "POST", body: file ?? new URLSearchParams(fields) });
    form.dispatchEvent(new Event("accepted"));
    follow(reply);
  } catch (error) {
    complain(form, error.message);
  } finally {
    form.ariaBusy = null;
  }
});

const ACTIONS = {
  print: () => print(),
  back: () => history.back(),
  async copy(button) {
    await navigator.clipboard.writeText(document.querySelector(".secret").textContent);
    button.textContent = button.dataset.done;
  },
};
document.addEventListener("click", (event) => {
  const button = event.target.closest("[data-do]");
  if (button) ACTIONS[button.dataset.do](button);
});

document.addEventListener("keydown", (event) => {
  const search = document.querySelector("input[type=search]");
  if (event.key === "/" && search && !event.target.closest("input, textarea, select")) {
    event.preventDefault();
    search.focus();
  }
});

// A thumbnail that cannot be had leaves the modality's letters showing.
const dropBroken = (image) => image.matches?.(".thumb img") && image.remove();
document.addEventListener("error", (event) => dropBroken(event.target), true);
for (const image of document.images) if (image.complete && !image.naturalWidth) dropBroken(image);

// Parts marked `data-live` follow the node. A page that cannot be refreshed says so, or it would mislead.
const REFRESH_MS = 4000;
const shown = new Map([...document.querySelectorAll("[data-live]")].map((part) => [part.id, part.innerHTML]));

const FOCUSABLE = "a[href], button, summary, input, select, textarea";
const isEdited = (field) => field.value !== field.defaultValue;
const nameOf = (control) => control.getAttribute("href") ?? `${control.form?.action} ${control.textContent}`;

// Returns false if that would lose what somebody is typing or sending.
function replacePart(old, fresh) {
  if (old.querySelector("form[aria-busy]") || [...old.querySelectorAll("input, textarea")].some(isEdited)) return false;
  const focused = old.contains(document.activeElement) && nameOf(document.activeElement);
  shown.set(fresh.id, fresh.innerHTML);
  old.replaceWith(fresh);
  // By name and not by place, or Enter would open whichever patient has moved into that row.
  if (focused) [...fresh.querySelectorAll(FOCUSABLE)].find((one) => nameOf(one) === focused)?.focus({ preventScroll: true });
  return true;
}

// A reader's tab counts the urgent cases in its title, and sounds when there is a new one.
const title = document.title;
const urgentNow = () => document.querySelector("[data-urgent]")?.dataset.urgent.split(" ").filter(Boolean);
let [speaker, urgent] = [null, null];

function announceUrgent() {
  const now = urgentNow();
  if (!now || !speaker) return;
  document.title = now.length ? `(${now.length}!) ${title}` : title;
  if (now.some((id) => !urgent.includes(id))) {
    for (const [start, frequency] of [[0, 880], [0.25, 1175]]) {
      const tone = new OscillatorNode(speaker, { frequency });
      tone.connect(new GainNode(speaker, { gain: 0.2 })).connect(speaker.destination);
      tone.start(speaker.currentTime + start);
      tone.stop(speaker.currentTime + start + 0.2);
    }
  }
  urgent = now;
}

function watchUrgent() {
  if (speaker || !(urgent = urgentNow())) return;
  speaker = new AudioContext();
  // A browser plays nothing until somebody has touched the page.
  const button = document.getElementById("sound") ?? {};
  speaker.onstatechange = () => (button.hidden = speaker.state === "running");
  speaker.onstatechange();
  for (const touch of ["click", "keydown"]) document.addEventListener(touch, () => speaker.resume());
  announceUrgent();
}
watchUrgent();
// The viewer adds the report editor to a page that is open.
document.addEventListener("extended", watchUrgent);

function refresh() {
  if (!document.querySelector("[data-live]")) return;
  if (document.hidden && !speaker) return setTimeout(refresh, REFRESH_MS);
  const request = new XMLHttpRequest();
  const began = performance.now();
  request.open("GET", location.href);
  request.responseType = "document";
  request.timeout = 60000;
  request.setRequestHeader("X-Background", "1");
  request.setRequestHeader("X-CSRF-Token", words.csrf);
  request.onloadend = () => {
    // Signed out, or the study is gone: what is on the screen must go too.
    if ([401, 403, 404].includes(request.status)) return location.reload();
    document.getElementById("stale").hidden = request.status === 200;
    let paused = false;
    for (const old of document.querySelectorAll("[data-live]")) {
      const fresh = request.response?.getElementById(old.id);
      if (fresh && shown.get(fresh.id) !== fresh.innerHTML && !replacePart(old, fresh)) paused = true;
    }
    document.getElementById("paused")?.toggleAttribute("hidden", !paused);
    announceUrgent();
    document.dispatchEvent(new Event("refreshed"));
    // On a slow link or a busy node, refreshing takes at most a tenth of the time.
    setTimeout(refresh, Math.max(REFRESH_MS, Math.min(30000, 10 * (performance.now() - began))));
  };
  request.send();
}
setTimeout(refresh, REFRESH_MS);

// On a narrow screen the menu folds away behind a button. Without this script it stays open.
const menu = document.getElementById("menu");
if (menu) {
  menu.hidden = false;
  menu.addEventListener("click", () => (menu.ariaExpanded = String(menu.ariaExpanded !== "true")));
}
