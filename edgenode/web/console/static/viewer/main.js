// The viewer's buttons and keys, and its start.

import { openEditor } from "./editor.js";
import { MIRROR, TURN, UPEND, after, apply } from "./geometry.js";
import * as marking from "./marks.js";
import { part, root } from "./page.js";
import { cine, lineUp, open, redraw, restore, setCount, state, step, viewports } from "./screen.js";
import { allSeries } from "./series.js";
import { opened } from "./store.js";
import { TOOLS, listen, markMiddle, newMark } from "./tools.js";

function reorient({ view }, change) {
  view.orientation = after(change, view.orientation);
  [view.x, view.y] = apply(change, [view.x, view.y]);
}

function setPreset({ view, frame }, preset) {
  const window = preset === "full" ? frame?.info.full_window : preset && preset.split(" ").map(Number);
  Object.assign(view, { window: window || null, preset });
}

const ownMarks = ({ slice }) => (slice ? marking.marksOn(slice).filter(({ signed }) => !signed) : []);
const listed = (button) => marking.marks[button.closest("li").dataset.index];

// Each takes the active viewport, and the button if there was one.
const COMMANDS = {
  cine,
  invert: ({ view }) => (view.invert = !view.invert),
  reset: (viewport) => viewport.reset(),
  mirror: (viewport) => reorient(viewport, MIRROR),
  upend: (viewport) => reorient(viewport, UPEND),
  turn: (viewport) => reorient(viewport, TURN),
  overlays: () => (state.overlays = !state.overlays),
  link() {
    state.linked = !state.linked;
    lineUp();
  },
  key(viewport) {
    const known = ownMarks(viewport).find(({ kind }) => kind === "key");
    if (known) marking.remove(known);
    else if (viewport.frame) newMark(viewport, "key");
    marking.save();
  },
  erase(viewport) {
    marking.remove(ownMarks(viewport).findLast(({ kind }) => kind !== "key"));
    marking.save();
  },
  forget(viewport, button) {
    marking.remove(listed(button));
    marking.save();
  },
  visit(viewport, button) {
    const { series, image, frame, window } = listed(button);
    open(viewport, allSeries.find(({ uid, prior }) => uid === series && !prior), `${image}/${frame}`);
    Object.assign(viewport.view, { window, preset: window ? "custom" : "" });
  },
};

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const presetKey = (option, index) => [index, (viewport) => option.disabled || setPreset(viewport, option.value)];
const KEYS = {
  PageUp: (viewport) => step(viewport, -10),
  PageDown: (viewport) => step(viewport, 10),
  Home: (viewport) => step(viewport, -viewport.slices.length),
  End: (viewport) => step(viewport, viewport.slices.length),
  "+": (viewport) => viewport.zoom(1.25),
  "=": (viewport) => viewport.zoom(1.25),
  "-": (viewport) => viewport.zoom(0.8),
  c: () => setCount({ 1: 2, 2: 4, 4: 1 }[state.count]),
  Enter: markMiddle,
  Backspace: COMMANDS.erase,
  ...Object.fromEntries([...part("preset").options].slice(0, -1).map(presetKey)),
  ...Object.fromEntries([...root.querySelectorAll("[data-key]:is(button)")].map(({ dataset }) => [dataset.key, (viewport) => press(dataset, viewport)])),
};

function press({ tool, command }, viewport, button) {
  if (tool) state.tool = tool;
  if (command) COMMANDS[command](viewport, button);
}

function onKey(event) {
  const arrow = ARROWS[event.key];
  const action = KEYS[event.key] ?? KEYS[event.key.toLowerCase()];
  const ownUse = event.target.closest("input, select, video, .panel") || (event.target.matches("a, button, summary") && [" ", "Enter"].includes(event.key));
  if (ownUse || event.ctrlKey || event.metaKey || event.altKey || !(arrow || action)) return;
  event.preventDefault();
  if (!arrow) action(state.active);
  else if (event.shiftKey) TOOLS.pan(state.active, null, [-8 * arrow[0], -8 * arrow[1]]);
  else step(state.active, arrow[0] + arrow[1]);
  redraw();
}

function onClick(event) {
  const link = event.ctrlKey || event.metaKey || event.shiftKey ? null : event.target.closest("a");
  const [button, series] = [event.target.closest("button"), allSeries.find((one) => one.link === link)];
  if (series || link?.id === "write") event.preventDefault();
  if (series) open(state.active, series);
  if (link?.id === "write") openEditor(link);
  if (button) press(button.dataset, state.active, button);
  // After a click the keys go to the image again, and not to the button.
  if (event.detail && (series || button?.closest(".tools, footer"))) state.active.canvas.focus({ preventScroll: true });
  redraw();
}

function listenToControls() {
  document.onkeydown = onKey;
  root.onclick = onClick;
  root.oninput = redraw;
  part("position").oninput = ({ target }) => step(state.active, target.valueAsNumber - 1 - state.active.index);
  part("layout").oninput = ({ target }) => setCount(Number(target.value));
  part("preset").oninput = ({ target }) => setPreset(state.active, target.value);
  part("level").oninput = part("width").oninput = () => {
    const window = [part("level").valueAsNumber, part("width").valueAsNumber];
    if (Number.isFinite(window[0]) && window[1] > 0) Object.assign(state.active.view, { window, preset: "custom" });
  };
}

await opened;
await marking.restore();
viewports[0].open(allSeries.find(({ link }) => link.ariaCurrent), new URLSearchParams(location.search).get("slice") ?? "");
if (performance.getEntriesByType("navigation")[0]?.type === "reload") await restore();
if (part("report")) marking.joinDraft(part("report"));
viewports.forEach(listen);
listenToControls();
setCount(state.count);
