// From the bytes that the node sends to the greys on the screen.

import { clamp } from "./geometry.js";

const ARRAYS = { uint8: Uint8Array, int8: Int8Array, uint16: Uint16Array, int16: Int16Array, float32: Float32Array };
const WORDS = { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array };

// Undoes `frames._differences`. Sums wrap around, as the node's differences did, so every value is exact.
export function fromDifferences(bytes, { type, columns, colour }) {
  const size = ARRAYS[type].BYTES_PER_ELEMENT;
  const words = new WORDS[size](bytes.length / size);
  for (let plane = 0; plane < size; plane++) {
    for (let at = 0, start = plane * words.length; at < words.length; at++) words[at] |= bytes[start + at] << (8 * plane);
  }
  const step = colour ? 3 : 1;
  const row = columns * step;
  for (let start = 0; start < words.length; start += row) {
    for (let at = start; at < start + row; at++) {
      words[at] = ((words[at] >>> 1) ^ -(words[at] & 1)) + (at - start >= step ? words[at - step] : 0);
    }
    if (start) for (let at = start; at < start + row; at++) words[at] += words[at - row];
  }
  return new ARRAYS[type](words.buffer);
}

async function fromPicture(blob, { columns, rows, colour }) {
  const picture = await createImageBitmap(blob, { colorSpaceConversion: "none" });
  const pen = new OffscreenCanvas(columns, rows).getContext("2d", { willReadFrequently: true });
  pen.drawImage(picture, 0, 0);
  picture.close();
  const { data } = pen.getImageData(0, 0, columns, rows);
  const samples = colour ? 3 : 1;
  const pixels = new Uint8Array(columns * rows * samples);
  for (let at = 0, to = 0; at < data.length; at += 4) for (let sample = 0; sample < samples; sample++) pixels[to++] = data[at + sample];
  return pixels;
}

// A record is a 32-bit length, that many bytes of JSON, and then the coded pixels.
export async function unpack(record) {
  const length = new DataView(record.buffer, record.byteOffset).getUint32(0, true);
  const info = JSON.parse(new TextDecoder().decode(record.subarray(4, 4 + length)));
  if (info.error) throw Object.assign(new Error(info.error), { lasting: info.lasting });
  const blob = new Blob([record.subarray(4 + length)]);
  if (info.coding === "picture") return { info, pixels: await fromPicture(blob, info) };
  const bytes = await new Response(blob.stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  return { info, pixels: fromDifferences(new Uint8Array(bytes), info) };
}

// Yields each record of a reply as soon as it is whole. A 32-bit length goes before each.
export async function* recordsOf(reader) {
  let [record, filled, isLength] = [new Uint8Array(4), 0, true];
  for (let chunk; (chunk = (await reader.read()).value); ) {
    while (chunk.length) {
      const taken = chunk.subarray(0, record.length - filled);
      record.set(taken, filled);
      chunk = chunk.subarray(taken.length);
      if ((filled += taken.length) < record.length) break;
      if (!isLength) yield record;
      [record, filled, isLength] = [new Uint8Array(isLength ? new DataView(record.buffer).getUint32(0, true) : 4), 0, !isLength];
    }
  }
}

// The functions of PS3.3 C.11.2. A VOI table is stretched over the window.
export function greyOf(info, [center, width], invert) {
  const [middle, span] = info.function === "LINEAR" ? [center - 0.5, Math.max(width - 1, 1e-9)] : [center, width];
  return (stored) => {
    const offset = (stored * info.slope + info.intercept - middle) / span;
    let level = info.function === "SIGMOID" ? 1 / (1 + Math.exp(-4 * offset)) : clamp(offset + 0.5, 0, 1);
    if (info.curve) level = info.curve[Math.round(level * (info.curve.length - 1))] / 255;
    return Math.round(255 * (info.invert !== invert ? 1 - level : level));
  };
}

// Returns four bytes for each pixel: red, green, blue and opacity.
export function paint({ info, pixels }, window, invert, overlays) {
  const out = new Uint32Array(info.columns * info.rows);
  const bytes = new Uint8ClampedArray(out.buffer);
  let grey = greyOf(info, window, invert);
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
  const runs = (overlays && info.overlay?.runs) || [];
  for (let run = 0; run < runs.length; run += 2) {
    for (let at = runs[run]; at < runs[run + 1]; at++) {
      out[at] = (bytes[4 * at] + bytes[4 * at + 1] + bytes[4 * at + 2]) / 3 > info.overlay.bright ? 0xff000000 : 0xffffffff;
    }
  }
  return bytes;
}
