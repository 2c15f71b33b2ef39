// What a mouse, a finger or a wheel does in a viewport.

import { apart, apply, clamp } from "./geometry.js";
import { marks, marksOn, remove, save } from "./marks.js";
import { measure } from "./measure.js";
import { redraw, state, step } from "./screen.js";

const GRIP = { mouse: 8, touch: 22 };

export function newMark(viewport, kind, points = []) {
  const { series, slice, frame } = viewport;
  const mark = { kind, series: series.uid, image: slice.image.digest, frame: slice.frame, points, values: [], window: viewport.view.window };
  marks.push(frame.info.paper ? Object.assign(mark, { paper: true }) : mark);
  return mark;
}

// A point is held inside the image, where its scale is known.
function onImage(viewport, point) {
  const { columns, rows } = viewport.frame.info;
  const [x, y] = viewport.toImage(point);
  return [clamp(x, 0, columns), clamp(y, 0, rows)];
}

function place(viewport, mark, index, point) {
  mark.points[index] = onImage(viewport, point);
  Object.assign(mark, { values: measure(mark.kind, mark.points, viewport.frame), window: viewport.view.window });
}

// The mark and the point of it that a drag moves: an angle's missing end, a handle, or the end of a new one.
function grip(viewport, { tool, start, reach }) {
  const own = marksOn(viewport.slice).filter(({ signed }) => !signed);
  const open = own.find(({ kind, points }) => kind === "angle" && tool === "angle" && points.length === 2);
  if (open) return [open, 2];
  for (const mark of own.filter(({ kind }) => kind === tool)) {
    const index = mark.points.findIndex((point) => apart(apply(viewport.matrix, point), start) < reach);
    if (index >= 0) return [mark, index];
  }
  return [null, 1];
}

function measuring(viewport, drag) {
  if (!viewport.frame || (drag.slice ??= viewport.slice.id) !== viewport.slice.id) return;
  state.overlays = true;
  if (!drag.mark) {
    [drag.mark, drag.index] = grip(viewport, drag);
    drag.isNew = !drag.mark;
    drag.mark ??= newMark(viewport, drag.tool, [onImage(viewport, drag.start)]);
  }
  place(viewport, drag.mark, drag.index, drag.at);
}

// Each takes the drag, and its movement since the last call.
export const TOOLS = {
  scroll(viewport, drag, [, dy]) {
    drag.rest = (drag.rest ?? 0) + dy / clamp(viewport.size[1] / viewport.slices.length, 2, 30);
    step(viewport, Math.trunc(drag.rest));
    drag.rest %= 1;
  },
  window(viewport, drag, [dx, dy]) {
    if (!viewport.frame) return;
    const [center, width] = viewport.window;
    Object.assign(viewport.view, { window: [center + (dy * Math.max(width, 1)) / 250, Math.max(1e-3, width * Math.exp(dx / 250))], preset: "custom" });
  },
  zoom: (viewport, drag, [, dy]) => viewport.zoom(Math.exp(-dy / 150), drag.start),
  pan({ view }, drag, [dx, dy]) {
    view.x += dx;
    view.y += dy;
  },
  length: measuring,
  angle: measuring,
  ellipse: measuring,
};

// By keyboard, Enter marks each point at the middle of the viewport.
let typed = null;
export function markMiddle(viewport) {
  if (TOOLS[state.tool] !== measuring || !viewport.frame) return;
  const middle = viewport.size.map((side) => side / 2);
  const goesOn = marksOn(viewport.slice).includes(typed) && typed.kind === state.tool;
  if (!goesOn) typed = newMark(viewport, state.tool, Array(2).fill(onImage(viewport, middle)));
  else place(viewport, typed, apart(...typed.points) ? 2 : 1, middle);
  if (typed.values.length) typed = null;
  save();
}

function move(viewport, drags, drag, point) {
  const [before, other] = [drag.at, [...drags.values()].find((each) => each !== drag)];
  const movement = [point[0] - before[0], point[1] - before[1]];
  drag.at = point;
  if (other) {
    viewport.zoom((apart(point, other.at) || 1) / (apart(before, other.at) || 1), other.at);
    TOOLS.pan(viewport, drag, movement.map((value) => value / 2));
  } else if (drag.tool && (drag.began ||= apart(drag.start, point) > 3)) {
    TOOLS[drag.tool](viewport, drag, movement);
  }
}

export function listen(viewport) {
  const { canvas } = viewport;
  const drags = new Map();
  const pointOf = (event) => [event.clientX - canvas.getBoundingClientRect().x, event.clientY - canvas.getBoundingClientRect().y];
  let wheeled = 0;
  viewport.element.onpointerdown = canvas.onfocus = () => {
    state.active = viewport;
    redraw();
  };
  canvas.onpointerdown = (event) => {
    const [tool, start] = [[state.tool, "pan", "zoom"][event.button] ?? state.tool, pointOf(event)];
    canvas.setPointerCapture(event.pointerId);
    drags.set(event.pointerId, { tool, start, at: start, reach: GRIP[event.pointerType] ?? GRIP.mouse });
    // A second finger makes it a pinch, and takes back what the first began.
    for (const drag of drags.size > 1 ? drags.values() : []) {
      if (drag.isNew) remove(drag.mark);
      drag.tool = null;
    }
  };
  canvas.onpointermove = (event) => {
    viewport.pointer = pointOf(event);
    if (drags.has(event.pointerId)) move(viewport, drags, drags.get(event.pointerId), viewport.pointer);
    redraw();
  };
  canvas.onpointerup = canvas.onpointercancel = ({ pointerId }) => {
    const drag = drags.get(pointerId);
    drags.delete(pointerId);
    if (drag?.tool === "angle" && !drag.began && viewport.frame && grip(viewport, { ...drag, reach: 0 })[0]) measuring(viewport, drag);
    if (drag?.mark) save();
    redraw();
  };
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onpointerleave = canvas.onblur = () => {
    viewport.pointer = null;
    redraw();
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    if (event.ctrlKey) {
      viewport.zoom(Math.exp(-clamp(event.deltaY, -40, 40) / 200), pointOf(event));
    } else if (event.deltaMode || Math.abs((wheeled += event.deltaY)) >= 30) {
      // A touchpad sends many small movements where a wheel sends one notch.
      step(viewport, Math.sign(event.deltaY));
      wheeled = 0;
    }
    redraw();
  };
  new ResizeObserver(redraw).observe(canvas);
}
