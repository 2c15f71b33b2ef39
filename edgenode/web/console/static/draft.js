// Keeps a report's draft: in this browser at each keystroke, and on the node as soon as it answers.
// The browser's copy goes once the node has it, so that a shared computer keeps no findings.

const form = document.getElementById("report");
const words = form.dataset;
const state = document.getElementById("draft-state");
const fields = [...form.querySelectorAll("textarea, [type=checkbox]")];
const property = (field) => (field.type === "checkbox" ? "checked" : "value");
const values = () => JSON.stringify(Object.fromEntries(fields.map((field) => [field.name, field[property(field)]])));
let timer = 0;
let saving = false;
let signed = false;

async function save() {
  if (signed) return;
  // A draft that arrived after the signature would outlive it.
  if (saving || form.ariaBusy) return later(500);
  const sent = values();
  saving = true;
  const reply = await fetch(words.address, {
    method: "POST",
    headers: { "X-CSRF-Token": document.body.dataset.csrf },
    body: new URLSearchParams(new FormData(form)),
    signal: AbortSignal.timeout(20000),
  }).catch(() => null);
  saving = false;
  if (reply?.status !== 204) {
    state.textContent = [401, 403].includes(reply?.status) ? words.signedOut : words.kept;
    later(3000);
  } else if (sent === values()) {
    localStorage.removeItem(words.key);
    state.textContent = words.saved;
  }
}

function later(milliseconds) {
  clearTimeout(timer);
  timer = setTimeout(save, milliseconds);
}

form.addEventListener("input", () => {
  later(800);
  state.textContent = words.saving;
  localStorage.setItem(words.key, values());
});
form.addEventListener("accepted", () => {
  signed = true;
  localStorage.removeItem(words.key);
});

// A template is added to what is written, and replaces nothing.
document.getElementById("template")?.addEventListener("input", ({ target }) => {
  for (const [name, text] of Object.entries(JSON.parse(target.selectedOptions[0].dataset.sections ?? "{}"))) {
    const field = form.elements[name];
    field.value = [field.value.trimEnd(), text].filter(Boolean).join("\n");
  }
  target.selectedIndex = 0;
});

// The node would refuse the signature. This says so before the reader has finished.
document.addEventListener("refreshed", () => {
  document.getElementById("changed").hidden = document.getElementById("fingerprint").textContent === form.elements.shown.value;
});

// Opening a free case claims it. If a colleague was quicker, the next refresh says so.
if (words.claim) fetch(words.claim, { method: "POST", headers: { "X-CSRF-Token": document.body.dataset.csrf } }).catch(() => {});

const unsent = JSON.parse(localStorage.getItem(words.key));
if (unsent) {
  for (const field of fields) field[property(field)] = unsent[field.name] ?? field[property(field)];
  save();
}
