// Measurements and key images. Those on this study's images go into the report's draft, and are signed with it.
// Until the editor opens they are kept for the sitting, as are those on priors and ECGs.

import { part, root, valuesText, words } from "./page.js";
import { allSeries } from "./series.js";
import * as store from "./store.js";

const NAME = `marks ${root.dataset.study}`;
// Each is {kind, series, image, frame, points, values, window}.
export const marks = [];
let signed = JSON.parse(root.dataset.signed).map((mark) => ({ ...mark, signed: true }));
let field = null;

export const marksOn = (slice) => [...signed, ...marks].filter(({ image, frame }) => image === slice.image.digest && frame === slice.frame);
export const isForReport = (mark) => !mark.paper && allSeries.some(({ uid, prior }) => uid === mark.series && !prior);
export const textOf = (mark) => (mark.kind === "key" ? words.keyImage : valuesText(mark.values));

export function remove(mark) {
  if (marks.includes(mark)) marks.splice(marks.indexOf(mark), 1);
}

export async function restore() {
  marks.push(...((await store.readJson(NAME)) ?? []));
}

export function save() {
  const whole = marks.filter((mark) => mark.kind === "key" || mark.values.length);
  const reported = field ? whole.filter(isForReport) : [];
  store.writeJson(NAME, whole.filter((mark) => !reported.includes(mark)));
  if (!field) return;
  part("marks-list").replaceChildren(...reported.map(listItem));
  const text = reported.length ? JSON.stringify(reported) : "";
  if (text !== field.value) {
    field.value = text;
    field.dispatchEvent(new Event("input", { bubbles: true }));
  }
}

function listItem(mark) {
  const item = part("mark-item").content.firstElementChild.cloneNode(true);
  item.querySelector("[data-command=visit]").textContent = textOf(mark);
  item.dataset.index = marks.indexOf(mark);
  return item;
}

// An amendment's draft starts with the signed ones, which it may then change.
export function joinDraft(form) {
  field = form.elements.marks;
  signed = [];
  const drafted = JSON.parse(field.value || "[]");
  const identity = ({ kind, image, frame, points }) => String([kind, image, frame, points]);
  marks.splice(0, Infinity, ...new Map([...drafted, ...marks].map((mark) => [identity(mark), mark])).values());
  // Written as `save` writes it, so that merely opening the editor makes no draft.
  field.value = drafted.length ? JSON.stringify(drafted) : "";
  save();
}
