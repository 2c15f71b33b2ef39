// The viewer. It windows the stored pixel values itself, and shows a preview only until they arrive.

const root = document.querySelector(".viewer");
const words = root.dataset;
const part = (name) => document.getElementById(name);
const canvas = part("picture");
const pen = canvas.getContext("2d");
const numbers = new Intl.NumberFormat(document.documentElement.lang, { maximumFractionDigits: 1, useGrouping: false });
const fill = (sentence, values) => sentence.replace(/\{(\w+)\}/g, (_, name) => values[name]);
const clamp = (value, least, most) => Math.min(most, Math.max(least, value));

// Loading

const ARRAYS = { uint8: Uint8Array, int8: Int8Array, uint16: Uint16Array, int16: Int16Array, float32: Float32Array };
const KEPT_BYTES = 300e6;
const PARALLEL = 3;
const RETRY_MS = 3000;

let slices = []; // One for each frame of each instance: {key, image, frame}.
let current = null;
let moved = false;
let busy = 0;
const loaded = new Map(); // By key: {picture, bytes} for a preview, {pixels, info, bytes} for the real thing.
const loading = new Set();
const failed = new Map();

async function get(address, background) {
  const headers = { "X-CSRF-Token": document.body.dataset.csrf, ...(background && { "X-Background": "1" }) };
  const reply = await fetch(address, { headers }).catch(() => null);
  if (reply?.ok) return reply;
  if (reply?.status === 401) location.reload();
  const said = await reply?.json().catch(() => null);
  throw Object.assign(new Error(said?.error ?? document.body.dataset.offline), { lasting: [400, 406].includes(reply?.status) });
}

// Series grow, and images arrive, while they are being read.
async function list(background) {
  try {
    const { images } = await (await get(words.list, background)).json();
    slices = images.flatMap((image) =>
      Array.from({ length: image.held ? image.frames : 1 }, (_, frame) => ({ key: `${image.digest}/${frame}`, image, frame })),
    );
    const held = images.filter((image) => image.held).length;
    part("arrived").textContent = held < images.length ? fill(words.arrived, { held, total: images.length }) : "";
    part("position").max = slices.length;
    part("cine").disabled = slices.length < 2;
    // A stack opens in the middle, where the anatomy is; a cine loop opens at its start.
    const start = images.length > 8 ? slices.findIndex(({ image }) => image === images[images.length >> 1]) : 0;
    const same = slices.findIndex(({ key }) => key === current?.key);
    show(same >= 0 && (moved || loaded.has(current.key)) ? same : start);
    setTimeout(list, held < images.length ? 2000 : 15000, true);
  } catch (error) {
    if (!current) part("message").textContent = error.message;
    setTimeout(list, RETRY_MS, true);
  }
}

function wanted({ key, image }) {
  if (loading.has(key) || failed.get(key)?.until > performance.now()) return false;
  return image.held ? !loaded.get(key)?.pixels : image.preview && !loaded.has(key);
}

// Loads outwards from the image on screen, and forgets what is too far from it to fit.
function pump() {
  const here = slices.indexOf(current);
  const order = slices.map((slice, index) => [timer ? (index - here + slices.length) % slices.length : Math.abs(index - here), slice]);
  const each = Math.max(1e5, loaded.get(current?.key)?.bytes ?? 0, loaded.values().next().value?.bytes ?? 0);
  const reach = Math.max(3, Math.floor(KEPT_BYTES / each));
  order.sort((a, b) => a[0] - b[0]).forEach(([, slice], rank) => {
    if (rank >= reach) loaded.delete(slice.key);
    else if ((busy < PARALLEL || (rank === 0 && busy < 2 * PARALLEL)) && wanted(slice)) load(slice);
  });
}

async function load({ key, image, frame }) {
  loading.add(key);
  busy++;
  try {
    const address = `${words.images}/${image.digest}`;
    loaded.set(key, image.held ? await pixelsOf(`${address}/frames/${frame + 1}`) : await previewOf(`${address}/preview`));
    failed.delete(key);
  } catch (error) {
    failed.set(key, { message: error.message, until: error.lasting ? Infinity : performance.now() + RETRY_MS });
    if (!error.lasting) setTimeout(pump, RETRY_MS + 50);
  }
  loading.delete(key);
  busy--;
  if (key === current.key) redraw();
  pump();
}

async function previewOf(address) {
  const picture = await createImageBitmap(await (await get(address)).blob());
  return { picture, bytes: picture.width * picture.height * 4 };
}

// The reply is a 32-bit length, that many bytes of JSON, and then the values.
async function pixelsOf(address) {
  const buffer = await (await get(address)).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const info = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  return { info, pixels: new ARRAYS[info.type](buffer, 4 + length), bytes: buffer.byteLength };
}

// Drawing

const INITIAL = { zoom: 1, x: 0, y: 0, window: null, invert: false };
const view = { ...INITIAL };
const lengths = new Map();
const sheet = document.createElement("canvas");
let painted = "";
let pointer = null;
let tool = "window";
let timer = 0;
let scheduled = false;

const frameOnScreen = () => (loaded.get(current?.key)?.pixels ? loaded.get(current.key) : null);
const windowOf = (info) => view.window ?? info.window;

// The functions of PS3.3 C.11.2. A VOI table is stretched over the window.
function greyOf(info) {
  const [center, width] = windowOf(info);
  const [middle, span] = info.function === "LINEAR" ? [center - 0.5, Math.max(width - 1, 1e-9)] : [center, width];
  const flip = info.invert !== view.invert;
  return (stored) => {
    const offset = (stored * info.slope + info.intercept - middle) / span;
    let level = info.function === "SIGMOID" ? 1 / (1 + Math.exp(-4 * offset)) : clamp(offset + 0.5, 0, 1);
    if (info.curve) level = info.curve[Math.round(level * (info.curve.length - 1))] / 255;
    return Math.round(255 * (flip ? 1 - level : level));
  };
}

function paint({ info, pixels }) {
  const state = `${current.key} ${windowOf(info)} ${view.invert}`;
  if (state === painted) return sheet;
  painted = state;
  const image = new ImageData(info.columns, info.rows);
  const out = new Uint32Array(image.data.buffer);
  let grey = greyOf(info);
  if (info.type !== "float32") {
    const least = info.type.startsWith("u") ? 0 : -(2 ** (8 * pixels.BYTES_PER_ELEMENT - 1));
    const table = new Uint8Array(256 ** pixels.BYTES_PER_ELEMENT).map((_, index) => grey(index + least));
    grey = (stored) => table[stored - least];
  }
  for (let at = 0; at < out.length; at++) {
    const rgb = info.colour ? grey(pixels[3 * at]) | (grey(pixels[3 * at + 1]) << 8) | (grey(pixels[3 * at + 2]) << 16) : grey(pixels[at]) * 0x010101;
    out[at] = 0xff000000 | rgb;
  }
  // Overlay planes, such as a side marker: white, or black where the image is bright.
  const runs = info.overlay?.runs ?? [];
  for (let run = 0; run < runs.length; run += 2) {
    for (let at = runs[run]; at < runs[run + 1]; at++) {
      const level = (image.data[4 * at] + image.data[4 * at + 1] + image.data[4 * at + 2]) / 3;
      out[at] = level > info.overlay.bright ? 0xff000000 : 0xffffffff;
    }
  }
  Object.assign(sheet, { width: info.columns, height: info.rows }).getContext("2d").putImageData(image, 0, 0);
  return sheet;
}

// From image pixels to the screen's, keeping the true shape of pixels that are not square.
function placement(columns, rows, aspect = 1) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const scale = view.zoom * Math.min(width / columns, height / (rows * aspect));
  return new DOMMatrix().translate(width / 2 + view.x, height / 2 + view.y).scale(scale, scale * aspect).translate(-columns / 2, -rows / 2);
}

function toImage(point) {
  const { info } = frameOnScreen();
  return placement(info.columns, info.rows, info.aspect).inverse().transformPoint({ x: point.x, y: point.y });
}

function lengthText([from, to], info) {
  const inside = ({ box }) => [from, to].every(({ x, y }) => x >= box[0] && y >= box[1] && x <= box[2] && y <= box[3]);
  const scale = info.scales.find(inside);
  const [down, across] = scale?.spacing ?? [1, 1];
  const length = numbers.format(Math.hypot((to.x - from.x) * across, (to.y - from.y) * down));
  return fill(!scale ? words.pixels : scale.at_detector ? words.atDetector : "{length} mm", { length });
}

function label(text, x, y, align) {
  Object.assign(pen, { font: "600 14px system-ui", textAlign: align, textBaseline: "middle", strokeStyle: "#000", lineWidth: 3 });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

function annotate(info, matrix) {
  const { clientWidth: width, clientHeight: height } = canvas;
  pen.fillStyle = "#bfe9ec";
  const edges = [[16, height / 2], [width / 2, 16], [width - 16, height / 2], [width / 2, height - 16]];
  info.sides.forEach((side, index) => label(side, ...edges[index], "center"));
  pen.fillStyle = "#ffd666";
  if (tool === "length" && canvas.matches(":focus-visible")) label("+", width / 2, height / 2, "center");
  for (const ends of lengths.get(current.key) ?? []) {
    const [from, to] = ends.map((end) => matrix.transformPoint(end));
    Object.assign(pen, { strokeStyle: pen.fillStyle, lineWidth: 1.5 });
    pen.stroke(new Path2D(`M${from.x} ${from.y}L${to.x} ${to.y}`));
    for (const end of [from, to]) pen.fillRect(end.x - 2.5, end.y - 2.5, 5, 5);
    label(lengthText(ends, info), to.x + 10, to.y, "left");
  }
}

function valueUnderPointer({ info, pixels }) {
  const { x, y } = toImage(pointer);
  if (x < 0 || y < 0 || x >= info.columns || y >= info.rows) return "";
  const at = Math.floor(y) * info.columns + Math.floor(x);
  if (info.colour) return `RGB ${pixels.subarray(3 * at, 3 * at + 3).join(" ")}`;
  return `${Number((pixels[at] * info.slope + info.intercept).toPrecision(6))} ${info.unit}`;
}

function draw() {
  scheduled = false;
  const ratio = devicePixelRatio;
  Object.assign(canvas, { width: canvas.clientWidth * ratio, height: canvas.clientHeight * ratio });
  if (!current) return;
  const frame = frameOnScreen();
  const info = frame?.info;
  const picture = frame ? paint(frame) : loaded.get(current.key)?.picture;
  if (picture) {
    const matrix = placement(picture.width, picture.height, info?.aspect);
    pen.setTransform(new DOMMatrix().scale(ratio).multiply(matrix));
    pen.imageSmoothingQuality = "high";
    pen.drawImage(picture, 0, 0);
    pen.setTransform(new DOMMatrix().scale(ratio));
    if (frame) annotate(info, matrix);
  }
  root.dataset.showing = frame ? "image" : picture ? "preview" : "nothing";
  const coming = current.image.held || current.image.preview ? words.loading : words.notArrived;
  const number = slices.indexOf(current) + 1;
  part("preview").hidden = root.dataset.showing !== "preview";
  part("message").textContent = failed.get(current.key)?.message ?? (picture ? "" : coming);
  part("counter").textContent = `${number} / ${slices.length}`;
  part("position").value = number;
  part("lossy").hidden = !info?.lossy;
  part("zoom").textContent = `× ${numbers.format(view.zoom)}`;
  part("value").textContent = frame && pointer ? valueUnderPointer(frame) : "";
  const measured = frame ? (lengths.get(current.key) ?? []).map((ends) => lengthText(ends, info)).join(" · ") : "";
  if (part("lengths").textContent !== measured) part("lengths").textContent = measured;
  // A preview has no real values, so nothing may be windowed or measured on it.
  for (const control of document.querySelectorAll("[data-needs-pixels]")) control.disabled = root.dataset.showing === "preview";
  for (const option of document.querySelectorAll("[data-hounsfield]")) option.hidden = option.disabled = info?.unit !== "HU";
  [part("level"), part("width")].forEach((input, index) => {
    if (input !== document.activeElement) input.value = frame ? Number(windowOf(info)[index].toPrecision(5)) : "";
  });
}

function redraw() {
  if (!scheduled) requestAnimationFrame(draw);
  scheduled = true;
}

// What the user does

function show(index) {
  current = slices[clamp(index, 0, slices.length - 1)] ?? null;
  redraw();
  pump();
}

function step(count) {
  moved = true;
  show(slices.indexOf(current) + count);
}

function setWindow(window, preset = "custom") {
  view.window = window;
  part("preset").value = preset;
}

function zoom(factor, about = { x: canvas.clientWidth / 2, y: canvas.clientHeight / 2 }) {
  const change = clamp(view.zoom * factor, 0.25, 40) / view.zoom;
  view.zoom *= change;
  view.x += (about.x - canvas.clientWidth / 2 - view.x) * (1 - change);
  view.y += (about.y - canvas.clientHeight / 2 - view.y) * (1 - change);
}

function cine() {
  clearInterval(timer);
  const advance = () => {
    const next = (slices.indexOf(current) + 1) % slices.length;
    // Waiting for a frame is better than flashing black.
    if (loaded.has(slices[next].key) || !loading.has(slices[next].key)) show(next);
  };
  timer = timer || slices.length < 2 ? 0 : setInterval(advance, clamp(frameOnScreen()?.info.frame_ms || 80, 10, 1000));
  moved = true;
  part("cine").ariaPressed = Boolean(timer);
}

function choose(name) {
  tool = name;
  for (const button of document.querySelectorAll("[data-tool]")) button.ariaPressed = button.dataset.tool === name;
}

// Each takes the movement since the last call, and the drag that it is part of.
const TOOLS = {
  scroll(dx, dy, drag) {
    drag.rest = (drag.rest ?? 0) + dy / clamp(canvas.clientHeight / slices.length, 2, 30);
    step(Math.trunc(drag.rest));
    drag.rest %= 1;
  },
  window(dx, dy) {
    if (!frameOnScreen()) return;
    const [center, width] = windowOf(frameOnScreen().info);
    setWindow([center + (dy * Math.max(width, 1)) / 250, Math.max(1e-3, width * Math.exp(dx / 250))]);
  },
  zoom: (dx, dy, drag) => zoom(Math.exp(-dy / 150), drag.start),
  pan(dx, dy) {
    view.x += dx;
    view.y += dy;
  },
  length(dx, dy, drag) {
    if (!frameOnScreen()) return;
    if (!drag.ends) lengths.set(current.key, [...(lengths.get(current.key) ?? []), (drag.ends = [toImage(drag.start)])]);
    drag.ends[1] = toImage(drag.at);
  },
};

const drags = new Map();
const pointOf = (event) => ({ x: event.clientX - canvas.getBoundingClientRect().x, y: event.clientY - canvas.getBoundingClientRect().y });
const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y) || 1;

canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  drags.set(event.pointerId, { tool: [tool, "pan", "zoom"][event.button] ?? tool, start: pointOf(event), at: pointOf(event) });
};
canvas.onpointermove = (event) => {
  pointer = pointOf(event);
  const drag = drags.get(event.pointerId);
  if (drag) {
    const before = drag.at;
    const other = [...drags.values()].find((each) => each !== drag);
    drag.at = pointer;
    if (other) {
      zoom(apart(pointer, other.at) / apart(before, other.at), other.at);
    } else if (apart(drag.start, pointer) > 2) {
      TOOLS[drag.tool](pointer.x - before.x, pointer.y - before.y, drag);
    }
  }
  redraw();
};
canvas.onpointerup = canvas.onpointercancel = (event) => drags.delete(event.pointerId);
canvas.oncontextmenu = (event) => event.preventDefault();
canvas.onpointerleave = canvas.onfocus = canvas.onblur = () => {
  pointer = null;
  redraw();
};

let wheeled = 0;
canvas.onwheel = (event) => {
  event.preventDefault();
  if (event.ctrlKey) {
    zoom(Math.exp(-clamp(event.deltaY, -40, 40) / 200), pointOf(event));
  } else if (Math.abs((wheeled += event.deltaY)) >= 30) {
    // A touchpad sends many small movements where a wheel sends one notch.
    step(Math.sign(wheeled));
    wheeled = 0;
  }
  redraw();
};

// By keyboard, Enter marks each end of a length at the middle of the screen.
let typedLength = null;
function markEnd() {
  if (tool !== "length") return;
  const at = { x: canvas.clientWidth / 2, y: canvas.clientHeight / 2 };
  const drag = typedLength?.key === current.key ? typedLength : { start: at, at, key: current.key };
  typedLength = drag === typedLength ? null : drag;
  TOOLS.length(0, 0, drag);
}

const COMMANDS = {
  cine,
  invert: () => (view.invert = !view.invert),
  reset() {
    Object.assign(view, INITIAL);
    setWindow(null, "");
    lengths.clear();
  },
};
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const KEYS = {
  PageUp: () => step(-10),
  PageDown: () => step(10),
  Home: () => step(-slices.length),
  End: () => step(slices.length),
  "+": () => zoom(1.25),
  "=": () => zoom(1.25),
  "-": () => zoom(0.8),
  " ": cine,
  Enter: markEnd,
  Delete: () => lengths.delete(current.key),
  i: COMMANDS.invert,
  r: COMMANDS.reset,
  ...Object.fromEntries(Object.keys(TOOLS).map((name) => [name[0], () => choose(name)])),
};
document.onkeydown = (event) => {
  const arrow = ARROWS[event.key];
  const ownUse = event.target.closest("input, select, .panel") || (event.target.matches("a, button, summary") && [" ", "Enter"].includes(event.key));
  if (!current || ownUse || event.ctrlKey || event.metaKey || event.altKey || !(arrow || KEYS[event.key])) return;
  event.preventDefault();
  if (!arrow) KEYS[event.key]();
  else if (event.shiftKey) TOOLS.pan(-8 * arrow[0], -8 * arrow[1]);
  else step(arrow[0] + arrow[1]);
  redraw();
};
root.onclick = (event) => {
  const { tool: name, command } = event.target.closest("button")?.dataset ?? {};
  if (name) choose(name);
  if (command) COMMANDS[command]();
  redraw();
};
part("position").oninput = ({ target }) => step(target.valueAsNumber - 1 - slices.indexOf(current));
part("preset").onchange = ({ target: { value } }) => {
  const full = frameOnScreen()?.info.full_window ?? null;
  setWindow(value === "full" ? full : value ? value.split(" ").map(Number) : null, value);
  redraw();
};
part("level").oninput = part("width").oninput = () => {
  const window = [part("level").valueAsNumber, part("width").valueAsNumber];
  if (Number.isFinite(window[0]) && window[1] > 0) setWindow(window);
  redraw();
};

new ResizeObserver(redraw).observe(canvas);
list(false);
