// Keeps bytes in the browser for one sitting, so that nothing is downloaded twice.
// They are encrypted, and the node gives the key only to this session: once that ends, they cannot be read.
// A browser that has no such storage, or no room, merely downloads again.

import { root } from "./page.js";

const MAX_BYTES = 2e9;
const bytesOf = (hex) => Uint8Array.from(hex.match(/../g), (pair) => parseInt(pair, 16));
const addressOf = (name) => `/kept/${encodeURIComponent(name)}`;
const names = new Set();
let [cache, key] = [null, null];

async function open() {
  const { storeKey, storeName } = root.dataset;
  const family = storeName.slice(0, storeName.lastIndexOf(" ") + 1);
  for (const other of await caches.keys()) if (other.startsWith(family) && other !== storeName) await caches.delete(other);
  if ((await navigator.storage.estimate()).usage > MAX_BYTES) await caches.delete(storeName);
  key = await crypto.subtle.importKey("raw", bytesOf(storeKey), "AES-GCM", false, ["encrypt", "decrypt"]);
  cache = await caches.open(storeName);
  for (const { url } of await cache.keys()) names.add(decodeURIComponent(url.split("/").pop()));
}

export const opened = open().catch(() => {});
export const has = (name) => names.has(name);

export async function read(name) {
  try {
    const bytes = new Uint8Array(await (await cache.match(addressOf(name))).arrayBuffer());
    return new Uint8Array(await crypto.subtle.decrypt({ name: "AES-GCM", iv: bytes.subarray(0, 12) }, key, bytes.subarray(12)));
  } catch {
    names.delete(name);
    return null;
  }
}

export async function write(name, bytes) {
  try {
    const iv = crypto.getRandomValues(new Uint8Array(12));
    await cache.put(addressOf(name), new Response(new Blob([iv, await crypto.subtle.encrypt({ name: "AES-GCM", iv }, key, bytes)])));
    names.add(name);
  } catch {
    names.delete(name);
  }
}

export async function readJson(name) {
  const bytes = await read(name);
  return bytes && JSON.parse(new TextDecoder().decode(bytes));
}

// One at a time, so that an earlier value never lands after a later one.
let writing = Promise.resolve();
export const writeJson = (name, value) => (writing = writing.then(() => write(name, new TextEncoder().encode(JSON.stringify(value)))));
