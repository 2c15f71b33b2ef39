// Sends each file by itself, so that one bad file or one cut costs only that file.

const form = document.getElementById("upload");
const part = (name) => document.getElementById(name);
const TRIES = 3;
const queue = [];
const totals = { stored: 0, duplicate: 0, skipped: 0 };
const studies = new Set();
let sending = false;
let refused = 0; // Unlike a disc's viewer or its index, these may have been images.

function line(list, ...children) {
  const item = document.createElement("li");
  item.append(...children);
  part(list).append(item);
  part(list).closest("section").hidden = false;
}

function post(file, onProgress) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("POST", `${form.getAttribute("action")}${part("urgent").checked ? "?urgent=1" : ""}`);
    request.responseType = "json";
    request.setRequestHeader("X-CSRF-Token", document.body.dataset.csrf);
    request.upload.onprogress = (event) => onProgress(event.loaded);
    request.onloadend = () => resolve(request.response);
    request.send(file);
  });
}

async function send(file) {
  const before = part("progress").value;
  let outcome = null;
  for (let tries = 0; !outcome && tries < TRIES; tries++) {
    await new Promise((resolve) => setTimeout(resolve, 2000 * tries));
    outcome = await post(file, (bytes) => (part("progress").value = before + bytes));
  }
  part("progress").value = before + file.size;
  const reasons = outcome?.reasons ?? [["", outcome?.error ?? document.body.dataset.offline]];
  totals.stored += outcome?.stored ?? 0;
  totals.duplicate += outcome?.duplicate ?? 0;
  refused += outcome?.refused ?? 1;
  totals.skipped += outcome?.skipped ?? 1;
  for (const [name, count] of Object.entries(totals)) part(name).textContent = count;
  for (const [member, reason] of reasons) line("problems", `${[file.name, member].filter(Boolean).join(" › ")}: ${reason}`);
  for (const { address, label } of outcome?.studies ?? []) {
    if (!studies.has(address)) line("studies", Object.assign(document.createElement("a"), { href: address, textContent: label }));
    studies.add(address);
  }
}

async function add(files) {
  queue.push(...files);
  part("progress").max += files.reduce((sum, file) => sum + file.size, 0);
  if (sending || !queue.length) return;
  sending = true;
  part("outcome").hidden = false;
  part("state").textContent = form.dataset.sending;
  while (queue.length) await send(queue.shift());
  part("progress").value = part("progress").max;
  part("state").textContent = refused || !studies.size ? form.dataset.partly : form.dataset.done;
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
form.onclick = ({ target }) => target.dataset.opens && part(target.dataset.opens).click();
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
window.onbeforeunload = (event) => void (sending && event.preventDefault());
