// One of the places where a series is shown: which slice, how it is looked at, and what is drawn and written on it.

import { failures, frames, previews } from "./frames.js";
import { UPRIGHT, apply, clamp, inverse, isMirrored, isTurned, placement, sidesOnScreen } from "./geometry.js";
import { marksOn, textOf } from "./marks.js";
import { fill, number, words } from "./page.js";
import { paint } from "./pixels.js";

const INITIAL = { zoom: 1, x: 0, y: 0, orientation: UPRIGHT, window: null, preset: "", invert: false };
const COLOURS = { text: "#d9f6f8", mark: "#ffd666", signed: "#7fe3a8" };

export class Viewport {
  series = null;
  chosen = ""; // The slice that was chosen, if one was. A list that grows does not move it.
  view = { ...INITIAL };
  pointer = null;
  timer = 0;
  painted = "";
  sheet = document.createElement("canvas");

  constructor(element) {
    this.element = element;
    this.canvas = element.querySelector("canvas");
    this.video = element.querySelector("video");
    this.pen = this.canvas.getContext("2d");
    this.video.onerror = () => (this.part("unplayable").hidden = !this.video.getAttribute("src"));
  }

  part(name) {
    return this.element.querySelector(`.${name}`);
  }

  get slices() {
    return this.series?.slices ?? [];
  }

  get index() {
    const found = this.slices.findIndex(({ id }) => id === this.chosen);
    return found >= 0 ? found : (this.series?.start ?? 0);
  }

  get slice() {
    return this.slices[this.index];
  }

  get frame() {
    return frames.get(this.slice?.key);
  }

  get size() {
    return [this.canvas.clientWidth, this.canvas.clientHeight];
  }

  get window() {
    return this.view.window ?? this.frame?.info.window;
  }

  get matrix() {
    return placement(this.frame.info, this.view, this.size);
  }

  // Its slices in the order in which they will be needed.
  get needs() {
    const [here, count] = [this.index, this.slices.length];
    const distance = (index) => (this.timer ? (index - here + count) % count : Math.abs(index - here));
    return [...this.slices.keys()].sort((a, b) => distance(a) - distance(b)).map((index) => this.slices[index]);
  }

  open(series, chosen = "") {
    this.stop();
    if (series !== this.series) this.reset();
    Object.assign(this, { series, chosen });
  }

  reset() {
    this.view = { ...INITIAL };
  }

  stop() {
    clearInterval(this.timer);
    this.timer = 0;
    this.video.pause();
  }

  show(index) {
    this.chosen = this.slices[clamp(index, 0, this.slices.length - 1)]?.id ?? this.chosen;
  }

  toImage(point) {
    return apply(inverse(this.matrix), point);
  }

  zoom(factor, about = this.size.map((side) => side / 2)) {
    const { view } = this;
    const change = clamp(view.zoom * factor, 0.25, 40) / view.zoom;
    view.zoom *= change;
    view.x += (about[0] - this.size[0] / 2 - view.x) * (1 - change);
    view.y += (about[1] - this.size[1] / 2 - view.y) * (1 - change);
  }

  draw({ overlays, crosshair }) {
    const { canvas, pen, frame, slice } = this;
    const ratio = devicePixelRatio;
    Object.assign(canvas, { width: canvas.clientWidth * ratio, height: canvas.clientHeight * ratio });
    const picture = frame ? this.painting(overlays) : previews.get(slice?.key);
    // The page itself brings the first picture of a large image, before any script has run.
    if (picture || this.series?.link.ariaCurrent === null || this.chosen || failures.has(slice?.key)) this.part("first")?.remove();
    if (frame) this.chosen = slice.id;
    if (picture) {
      pen.setTransform(...placement(frame?.info ?? { columns: picture.width, rows: picture.height }, this.view, this.size).map((value) => value * ratio));
      pen.imageSmoothingQuality = "high";
      pen.drawImage(picture, 0, 0);
      pen.setTransform(ratio, 0, 0, ratio, 0, 0);
      if (frame && overlays) this.annotate();
      if (frame && crosshair && canvas.matches(":focus-visible")) this.label("+", this.size.map((side) => side / 2), COLOURS.mark);
    }
    const showing = this.playVideo() ? "video" : frame ? "image" : picture || this.part("first") ? "preview" : "nothing";
    this.element.dataset.showing = showing;
    this.part("banner").hidden = showing !== "preview";
    this.describe(overlays);
  }

  painting(overlays) {
    const { frame, window, view } = this;
    const state = String([this.slice.key, window, view.invert, overlays]);
    if (state !== this.painted) {
      const { columns: width, rows: height } = frame.info;
      const image = new ImageData(paint(frame, window, view.invert, overlays), width, height);
      Object.assign(this.sheet, { width, height }).getContext("2d").putImageData(image, 0, 0);
      this.painted = state;
    }
    return this.sheet;
  }

  playVideo() {
    const { study, image } = this.slice ?? {};
    const address = image?.video && image.held ? `${study}/instances/${image.digest}/video` : null;
    if (address !== this.video.getAttribute("src")) {
      if (address) this.video.src = address;
      else this.video.removeAttribute("src");
      this.video.load();
      this.part("unplayable").hidden = true;
      this.part("unplayable").querySelector("a").href = address ?? "";
    }
    this.video.hidden = !address;
    return Boolean(address);
  }

  // On a dark box, so that it can be read on a bright image. It stays inside the viewport.
  label(text, [x, y], colour, start = -0.5) {
    const { pen } = this;
    Object.assign(pen, { font: "600 13px system-ui", textBaseline: "middle", fillStyle: "#000b" });
    const width = pen.measureText(text).width + 8;
    const left = clamp(x + start * width, 0, Math.max(0, this.size[0] - width));
    pen.fillRect(left, y - 10, width, 20);
    pen.fillStyle = colour;
    pen.fillText(text, left + 4, y + 1);
  }

  annotate() {
    const [{ pen, matrix }, [width, height]] = [this, this.size];
    const edges = [[14, height / 2], [width / 2, 14], [width - 14, height / 2], [width / 2, height - 14]];
    sidesOnScreen(this.frame.info.sides, this.view.orientation).forEach((side, edge) => this.label(side, edges[edge], COLOURS.text));
    for (const mark of marksOn(this.slice).filter(({ points }) => points.length)) {
      const points = mark.points.map((point) => apply(matrix, point));
      const [[x0, y0], [x1, y1]] = points;
      const path = new Path2D(mark.kind === "ellipse" ? "" : `M${points.join("L")}`);
      if (mark.kind === "ellipse") path.ellipse((x0 + x1) / 2, (y0 + y1) / 2, Math.abs(x1 - x0) / 2, Math.abs(y1 - y0) / 2, 0, 0, 2 * Math.PI);
      if (!mark.signed) for (const [x, y] of points) path.rect(x - 2, y - 2, 4, 4);
      const colour = mark.signed ? COLOURS.signed : COLOURS.mark;
      Object.assign(pen, { strokeStyle: "#000", lineWidth: 3.5 }).stroke(path);
      Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5 }).stroke(path);
      const place = mark.kind === "ellipse" ? [Math.min(x0, x1), Math.max(y0, y1) + 16] : [x1 + 8, y1 + 16];
      if (mark.values.length && x1 > 0 && x1 < width) this.label(textOf(mark), place, colour, 0);
    }
  }

  valueUnderPointer() {
    const { info, pixels } = this.frame;
    const [x, y] = this.toImage(this.pointer).map(Math.floor);
    if (x < 0 || y < 0 || x >= info.columns || y >= info.rows || info.paper) return "";
    const at = y * info.columns + x;
    if (info.colour) return `RGB ${pixels.subarray(3 * at, 3 * at + 3).join(" ")}`;
    return `${Number((pixels[at] * info.slope + info.intercept).toPrecision(6))} ${info.unit}`;
  }

  describe(overlays) {
    const { series, slice, frame, view } = this;
    const info = frame?.info ?? {};
    const list = (...items) => items.filter(Boolean).join(" · ");
    const marks = frame ? marksOn(slice) : [];
    const coming = !series ? words.choose : !slice ? series.error || words.loading : slice.image.held || slice.image.preview ? words.loading : words.notArrived;
    // What could mislead a reader stays when the rest is hidden.
    const warnings = {
      prior: series?.prior && list(words.prior, series.date, series.patient),
      lossy: (info.lossy || slice?.image.video) && (info.ratio ? fill(words.lossyBy, { ratio: number(info.ratio) }) : words.lossy),
      turned: isMirrored(view.orientation) ? words.flipped : isTurned(view.orientation) && words.rotated,
      hidden: !overlays && info.overlay && words.overlayHidden,
      arrived: series?.held < series?.images.length && fill(words.arrived, { held: series.held, total: series.images.length }),
      counter: slice && `${this.index + 1} / ${this.slices.length}`,
      message: (!frame && failures.get(slice?.key)?.message) || (this.element.dataset.showing === "nothing" && coming),
    };
    const facts = {
      title: series?.description,
      when: series && list(!series.prior && series.date, series.age),
      projection: list(words.sides[info.laterality], info.view),
      uncalibrated: frame && !info.scales.length && words.uncalibrated,
      place: Number.isFinite(info.position) && fill(words.position, { value: number(info.position) }),
      thickness: info.thickness && fill(words.thickness, { value: number(info.thickness, true) }),
      starred: marks.some(({ kind }) => kind === "key") && `★ ${words.keyImage}`,
      lengths: list(...marks.filter(({ kind }) => kind !== "key").map(textOf)),
      value: frame && this.pointer && this.valueUnderPointer(),
      zoom: frame && `× ${number(view.zoom)}`,
    };
    for (const [name, text] of Object.entries({ ...facts, ...warnings })) {
      const shown = ((overlays || name in warnings) && text) || "";
      if (this.part(name).textContent !== shown) this.part(name).textContent = shown;
    }
  }
}
