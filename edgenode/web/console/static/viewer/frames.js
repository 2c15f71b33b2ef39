// Loads frames: those on screen first, then outwards from them. Many come in one reply, so round trips stay few.

import { get } from "./page.js";
import { recordsOf, unpack } from "./pixels.js";
import * as store from "./store.js";

const KEPT_BYTES = 300e6;
const FRAMES_PER_REQUEST = 64;
const PARALLEL = 4;
const RETRY_MS = 3000;
const STALL_MS = 60000;
const SETTLE_MS = 150;

export const frames = new Map(); // By a slice's key: {info, pixels}.
export const previews = new Map(); // A picture to show until those come, or null if there is none.
export const failures = new Map();
const busy = new Set();
let download = null; // The one reply that is arriving: {pending, controller}.
let [onScreen, wanted, onChange, settling] = [[], [], () => {}, 0];

// `lists` has, for each viewport, its slices in the order of need.
export function want(lists, changed) {
  const ranked = lists.flatMap((slices) => slices.map((slice, rank) => [rank, slice])).sort((a, b) => a[0] - b[0]);
  let bytes = 0;
  wanted = ranked.filter(([rank, { image }]) => !image.video && ((bytes += image.bytes) <= KEPT_BYTES || rank < 2)).map(([, slice]) => slice);
  wanted = [...new Map(wanted.map((slice) => [slice.key, slice])).values()];
  [onScreen, onChange] = [lists.map(([first]) => first?.key), changed];
  const keys = new Set(wanted.map(({ key }) => key));
  if (bytes > KEPT_BYTES || [...frames.values()].reduce((sum, { pixels }) => sum + pixels.byteLength, 0) > KEPT_BYTES) {
    for (const kept of [frames, previews]) for (const key of kept.keys()) if (!keys.has(key)) kept.delete(key);
  }
  pump();
  clearTimeout(settling);
  settling = setTimeout(overtake, SETTLE_MS);
}

const isMissing = ({ key }) => !frames.has(key) && !busy.has(key) && !(failures.get(key)?.until > performance.now());
const needsNode = (slice) => slice.image.held && isMissing(slice) && !store.has(slice.key);
const needsPreview = (slice) =>
  isMissing(slice) && !previews.has(slice.key) && (slice.image.held ? slice.image.large && onScreen.includes(slice.key) && needsNode(slice) : slice.image.preview);

// A reply that would keep the slice on screen waiting is given up.
function overtake() {
  const next = download?.pending.slice(0, 2).map(({ key }) => key) ?? [];
  const waiting = wanted.filter((slice) => onScreen.includes(slice.key) && slice.image.held && !frames.has(slice.key) && !failures.has(slice.key) && !store.has(slice.key));
  const isServed = ({ key, image }) => key === next[0] || (key === next[1] && !image.large);
  if (waiting.length && !waiting.some(isServed)) download?.controller.abort();
}

function pump() {
  for (const slice of wanted) {
    if (busy.size >= PARALLEL && !onScreen.includes(slice.key)) break;
    if (isMissing(slice) && slice.image.held && store.has(slice.key)) work(slice, () => fromStore(slice));
    else if (needsPreview(slice)) work(slice, () => fetchPreview(slice));
  }
  const missing = wanted.filter(needsNode);
  // A first picture has the link to itself.
  if (download || !missing.length || wanted.some(({ key, image }) => image.held && onScreen.includes(key) && busy.has(key))) return;
  const isOtherWaiting = missing.some(({ key, study }) => onScreen.includes(key) && study !== missing[0].study);
  const some = missing.filter(({ key, study }) => study === missing[0].study && (!isOtherWaiting || onScreen.includes(key)));
  fetchFrames(some.slice(0, FRAMES_PER_REQUEST));
}

function fail({ key }, error) {
  failures.set(key, { message: error.message, until: error.lasting ? Infinity : performance.now() + RETRY_MS });
  if (!error.lasting) setTimeout(pump, RETRY_MS + 50);
}

async function work(slice, task) {
  busy.add(slice.key);
  try {
    await task();
    failures.delete(slice.key);
  } catch (error) {
    fail(slice, error);
  }
  busy.delete(slice.key);
  if (onScreen.includes(slice.key)) onChange();
  pump();
}

async function fromStore({ key }) {
  const record = await store.read(key);
  if (record) frames.set(key, await unpack(record));
}

async function fetchPreview({ key, study, image, frame }) {
  const picture = new Image();
  picture.src = `${study}/instances/${image.source}/${image.held ? `first/${frame + 1}` : "preview"}`;
  await picture.decode().catch(() => {});
  if (!picture.naturalWidth && !image.held) throw new Error(document.body.dataset.offline);
  previews.set(key, picture.naturalWidth ? picture : null);
}

async function keep({ key }, record) {
  // Bytes that came whole and cannot be decoded would be the same the next time.
  frames.set(key, await unpack(record).catch((error) => Promise.reject(Object.assign(error, { lasting: error.lasting ?? true }))));
  if (onScreen.includes(key)) onChange();
  await store.write(key, record);
}

async function fetchFrames(pending) {
  const controller = new AbortController();
  const names = pending.map(({ image, frame }, at) => `${image === pending[at - 1]?.image ? "" : image.source}.${frame + 1}`);
  download = { pending, controller };
  // A link that stalls without closing would otherwise hold the viewer for ever.
  let watchdog = setTimeout(() => controller.abort(), STALL_MS);
  try {
    const reader = (await get(`${pending[0].study}/frames?of=${names}`, { signal: controller.signal })).body.getReader();
    const read = () => {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => controller.abort(), STALL_MS);
      return reader.read();
    };
    for await (const record of recordsOf({ read })) {
      const [slice] = pending;
      await work(slice, () => keep(slice, record));
      pending.shift();
      overtake();
    }
    if (pending.length) throw new Error(document.body.dataset.offline);
  } catch (error) {
    const why = error instanceof TypeError ? new Error(document.body.dataset.offline) : error;
    if (!controller.signal.aborted) for (const slice of pending) fail(slice, why);
  }
  clearTimeout(watchdog);
  download = null;
  onChange();
  pump();
}
