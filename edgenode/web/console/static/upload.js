// Sends each file by itself, and in pieces, so that a bad file costs only itself and a cut costs nothing.

const form = document.getElementById("upload");
const part = (name) => document.getElementById(name);
const PIECE_BYTES = { least: 32 << 10, most: 4 << 20 };
const STALL_MS = 45000;
const queue = [];
const unsent = [];
const totals = { stored: 0, duplicate: 0, skipped: 0 };
const studies = new Set();
let pieceBytes = 1 << 20; // It shrinks until a piece fits between two cuts.
let sending = false;
let refused = 0; // Unlike a disc's viewer or its index, these may have been images.

function line(list, ...children) {
  const item = document.createElement("li");
  item.append(...children);
  part(list).append(item);
  part(list).closest("section").hidden = false;
  return item;
}

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// The same file has the same name again after a reload, so the node goes on from what it has.
async function nameOf(file) {
  const sample = new Blob([file.name, file.lastModified, file.slice(0, 1 << 16), file.slice(-(1 << 16))]);
  const digest = await crypto.subtle?.digest("SHA-256", await sample.arrayBuffer());
  return btoa(String.fromCharCode(...(digest ? new Uint8Array(digest) : crypto.getRandomValues(new Uint8Array(16)))));
}

// Resolves with the node's answer, or with null if there was none.
function post(query, piece, about, onProgress) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    let watchdog = setTimeout(() => request.abort(), STALL_MS);
    request.open("POST", `${form.getAttribute("action")}?${new URLSearchParams(query)}`);
    request.responseType = "json";
    request.setRequestHeader("X-CSRF-Token", document.body.dataset.csrf);
    if (about) request.setRequestHeader("X-Upload-For", about);
    request.upload.onprogress = (event) => {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => request.abort(), STALL_MS);
      onProgress(event.loaded);
    };
    request.onloadend = () => {
      clearTimeout(watchdog);
      const isOffline = [0, 502, 503, 504].includes(request.status);
      resolve(isOffline ? null : (request.response ?? { error: document.body.dataset.offline }));
    };
    request.send(piece);
  });
}

async function deliver(file, onProgress) {
  const query = { upload: await nameOf(file), size: file.size, ...(part("urgent").checked && { urgent: 1 }) };
  const about = String(new URLSearchParams(new FormData(form)));
  for (let offset = 0, failures = 0; ; ) {
    // After a failure, an empty piece asks how much has arrived.
    const piece = await file.slice(offset, offset + (failures ? 0 : pieceBytes)).arrayBuffer();
    const answer = await post({ ...query, offset: failures ? file.size : offset }, piece, about, (bytes) => onProgress(offset + bytes));
    if (answer && !("received" in answer)) return answer;
    part("state").textContent = answer ? form.dataset.sending : form.dataset.waiting;
    if (!failures) pieceBytes = Math.round(answer ? Math.min(PIECE_BYTES.most, pieceBytes * 1.25) : Math.max(PIECE_BYTES.least, pieceBytes / 3));
    if (answer) [offset, failures] = [answer.received, 0];
    else await pause(Math.min(10000, 500 * 2 ** failures++));
  }
}

async function send(file) {
  const before = part("progress").value;
  const outcome = await deliver(file, (bytes) => (part("progress").value = before + bytes)).catch((error) => ({ error: error.message }));
  part("progress").value = before + file.size;
  // A photo from the camera is nowhere else, so it is kept until the form is put right.
  if (outcome.error) unsent.push(file);
  const reasons = outcome.reasons ?? [["", outcome.error]];
  totals.stored += outcome.stored ?? 0;
  totals.duplicate += outcome.duplicate ?? 0;
  refused += outcome.refused ?? 0;
  totals.skipped += outcome.skipped ?? 0;
  for (const [name, count] of Object.entries(totals)) part(name).textContent = count + (name === "skipped" ? unsent.length : 0);
  for (const [member, reason] of reasons) line("problems", `${[file.name, member].filter(Boolean).join(" › ")}: ${reason}`).classList.toggle("unsent", Boolean(outcome.error));
  for (const { address, label } of outcome.studies ?? []) {
    if (!studies.has(address)) line("studies", Object.assign(document.createElement("a"), { href: address, textContent: label }));
    studies.add(address);
  }
}

// Once a study has begun, its patient cannot be retyped: the next photo would go to the wrong one.
function lockPatient(locked) {
  for (const fields of form.querySelectorAll("fieldset")) fields.inert = locked;
}

async function add(files) {
  if (!form.reportValidity()) {
    unsent.push(...files);
    part("again").hidden = false;
    return;
  }
  queue.push(...files);
  part("progress").max += files.reduce((sum, file) => sum + file.size, 0);
  if (sending || !queue.length) return;
  sending = true;
  lockPatient(true);
  part("outcome").hidden = false;
  part("state").textContent = form.dataset.sending;
  part("state").scrollIntoView({ block: "nearest" });
  while (queue.length) await send(queue.shift());
  part("progress").value = part("progress").max;
  part("state").textContent = refused || unsent.length || !studies.size ? form.dataset.partly : form.dataset.done;
  part("again").hidden = !unsent.length;
  lockPatient(studies.size > 0);
  sending = false;
}

async function filesIn(entry) {
  if (entry.isFile) return [await new Promise((resolve, reject) => entry.file(resolve, reject))];
  const reader = entry.createReader();
  const files = [];
  // A folder's entries come a hundred at a time.
  for (let batch; (batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject))).length; ) {
    for (const child of batch) files.push(...(await filesIn(child)));
  }
  return files;
}

form.onchange = ({ target }) => {
  if (!target.files) return;
  add([...target.files]);
  target.value = "";
};
form.onclick = ({ target }) => void (target.dataset.opens && form.reportValidity() && part(target.dataset.opens).click());
form.onsubmit = (event) => event.preventDefault();
part("again").onclick = () => {
  for (const item of document.querySelectorAll(".unsent")) item.remove();
  part("problems").closest("section").hidden = !part("problems").children.length;
  add(unsent.splice(0));
};
document.ondragover = document.ondragleave = (event) => {
  event.preventDefault();
  part("drop").classList.toggle("over", event.type === "dragover");
};
document.ondrop = async (event) => {
  event.preventDefault();
  part("drop").classList.remove("over");
  const entries = [...event.dataTransfer.items].map((item) => item.webkitGetAsEntry()).filter(Boolean);
  add((await Promise.all(entries.map(filesIn))).flat());
};
window.onbeforeunload = (event) => void ((sending || unsent.length) && event.preventDefault());
