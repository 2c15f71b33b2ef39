// The viewports together: how many there are, which one the tools act on, and how they scroll as one.

import { frames, previews, want } from "./frames.js";
import { clamp } from "./geometry.js";
import { companion, linkedIndex } from "./linking.js";
import { part, root } from "./page.js";
import { allSeries } from "./series.js";
import * as store from "./store.js";
import { Viewport } from "./viewport.js";

const NAME = `screen ${root.dataset.study}`;
export const viewports = [...root.querySelectorAll(".viewport")].map((element) => new Viewport(element));
export const state = { count: 1, active: viewports[0], tool: "window", linked: true, overlays: true };
const visible = () => viewports.slice(0, state.count);
let anchors = new Map(); // The slice of each viewport, when they were last lined up.
let scheduled = false;
let keeping = 0;

function draw() {
  scheduled = false;
  const { active, tool, linked, overlays, count } = state;
  root.dataset.count = part("layout").value = count;
  viewports.forEach(({ element }, index) => {
    element.hidden = index >= count;
    element.classList.toggle("active", viewports[index] === active);
  });
  for (const one of visible()) one.draw({ overlays, crosshair: one === active && ["length", "angle", "ellipse"].includes(tool) });
  for (const series of allSeries) series.link.ariaCurrent = series === active.series ? "true" : null;
  const pressed = { [tool]: true, cine: active.timer, invert: active.view.invert, link: linked, overlays };
  for (const button of root.querySelectorAll("[aria-pressed]")) button.ariaPressed = Boolean(pressed[button.dataset.tool ?? button.dataset.command]);
  // A preview has no real values, so nothing may be windowed or measured on it.
  for (const control of root.querySelectorAll("[data-needs-pixels]")) control.disabled = ["preview", "video"].includes(active.element.dataset.showing);
  for (const option of root.querySelectorAll("[data-hounsfield]")) option.hidden = option.disabled = active.frame?.info.unit !== "HU";
  [part("level"), part("width")].forEach((input, index) => {
    if (input !== document.activeElement) input.value = active.frame ? Number(active.window[index].toPrecision(5)) : "";
  });
  part("preset").value = active.view.preset;
  part("cine").disabled = active.slices.length < 2 && active.video.hidden;
  Object.assign(part("position"), { max: active.slices.length, value: active.index + 1 });
}

export function redraw() {
  if (!scheduled) requestAnimationFrame(draw);
  scheduled = true;
  clearTimeout(keeping);
  keeping = setTimeout(keep, 200);
}

// Call it when a viewport shows another slice or series.
function moved() {
  want([state.active, ...visible().filter((one) => one !== state.active)].map((one) => one.needs), redraw);
  redraw();
}

export function lineUp() {
  anchors = new Map();
}

export function open(viewport, series, chosen) {
  viewport.open(series, chosen);
  series?.follow(() => visible().some((one) => one.series === series), moved);
  lineUp();
  moved();
}

export function step(viewport, count) {
  const others = state.linked ? visible().filter((one) => one !== viewport && one.slice && one.series !== viewport.series) : [];
  if (!viewport.slice || !count) return;
  for (const one of [viewport, ...others]) if (!anchors.has(one)) anchors.set(one, one.slice.id);
  const anchorOf = (one) => Math.max(0, one.slices.findIndex(({ id }) => id === anchors.get(one)));
  viewport.show(viewport.index + count);
  for (const other of others) {
    const index = linkedIndex(viewport.series, viewport.index, other.series, [viewport, other].map(anchorOf));
    if (index !== null) other.show(index);
  }
  moved();
}

export function setCount(count) {
  state.count = count;
  for (const one of viewports.slice(count)) one.stop();
  if (!visible().includes(state.active)) state.active = viewports[0];
  for (const one of visible()) open(one, one.series ?? companion(allSeries, visible().map(({ series }) => series).filter(Boolean)), one.chosen);
}

export function cine(viewport) {
  if (!viewport.video.hidden) return viewport.video.paused ? viewport.video.play() : viewport.video.pause();
  if (viewport.timer || viewport.slices.length < 2) return viewport.stop();
  const advance = () => {
    // Waiting for a frame is better than flashing black.
    const next = (viewport.index + 1) % viewport.slices.length;
    const { key, image } = viewport.slices[next];
    if (frames.has(key) || previews.has(key) || !image.held) viewport.show(next);
    moved();
  };
  viewport.timer = setInterval(advance, clamp(viewport.frame?.info.frame_ms || 80, 10, 1000));
}

// A form beside the images reloads the page, which must not cost the reader her place.
function keep() {
  const kept = viewports.map(({ series, chosen, view }) => ({ series: series?.link.getAttribute("href"), chosen, view }));
  store.writeJson(NAME, { ...state, active: viewports.indexOf(state.active), viewports: kept });
}

export async function restore() {
  const { viewports: kept, active, ...rest } = (await store.readJson(NAME)) ?? {};
  if (!kept) return;
  viewports.forEach((one, index) => {
    const series = allSeries.find(({ link }) => link.getAttribute("href") === kept[index].series);
    if (series) Object.assign(one, kept[index], { series });
  });
  Object.assign(state, rest, { active: viewports[active] });
}
