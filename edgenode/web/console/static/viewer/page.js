// What the page tells the scripts, and how they ask the node.

export const root = document.querySelector(".viewer");
export const words = JSON.parse(root.dataset.words);
export const part = (name) => document.getElementById(name);
export const fill = (sentence, values) => sentence.replace(/\{(\w+)\}/g, (_, name) => values[name]);

const format = (digits) => new Intl.NumberFormat(document.documentElement.lang, { maximumFractionDigits: digits, useGrouping: false });
const [coarse, fine] = [format(1), format(2)];
export const number = (value, isFine) => (isFine ? fine : coarse).format(value);

export function valuesText(values) {
  const text = ({ name, value, unit }) => fill(words.names[name] ?? "{value}", { value: fill(words.units[unit] ?? `{value} ${unit}`, { value: number(value, unit === "mV") }).trim() });
  return values.map(text).join(", ");
}

// Rejects with a sentence for the user. It is `lasting` if asking again would not help.
export async function get(address, { background, signal } = {}) {
  const headers = { "X-CSRF-Token": document.body.dataset.csrf, ...(background && { "X-Background": "1" }) };
  const reply = await fetch(address, { headers, signal }).catch(() => null);
  if (reply?.ok) return reply;
  if (reply?.status === 401) location.reload();
  const said = await reply?.json().catch(() => null);
  throw Object.assign(new Error(said?.error ?? document.body.dataset.offline), { lasting: [400, 406].includes(reply?.status) });
}
