// The public API, with the key that this tab was given.

import { parse, stringify } from "./exact.js";

const BASE = new URL("../", import.meta.url);
const KEY = `meterline key ${BASE.pathname}`;

export const session = {
  get key() {
    return sessionStorage.getItem(KEY);
  },
  set key(value) {
    if (value) sessionStorage.setItem(KEY, value);
    else sessionStorage.removeItem(KEY);
  },
};

export const urlOf = (route) => new URL(route, BASE);

export const pause = (seconds) => new Promise((done) => setTimeout(done, seconds * 1000));

/** A template tag that keeps each value within its own segment of a path. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

// Each request takes one of the account's concurrent functions, of which there may be only 10.
const AT_ONCE = 3;
const waiting = [];
let running = 0;

async function inTurn(work) {
  if (running < AT_ONCE) running++;
  else await new Promise((start) => waiting.push(start));
  try {
    return await work();
  } finally {
    // The place goes straight to the next in line, so that no newcomer can take it as well.
    if (waiting.length) waiting.shift()();
    else running--;
  }
}

// A request keeps its key until it has a definite answer, so that pressing again cannot create or grant anything twice.
const unanswered = new Map();

export async function call(method, route, { query = {}, body, read = (text) => (text ? parse(text) : null) } = {}) {
  const url = urlOf(route);
  for (const [name, value] of Object.entries(query)) if (value != null && value !== "") url.searchParams.set(name, value);
  const request = `${method} ${url} ${body && stringify(body)}`;
  const once = unanswered.get(request) ?? crypto.getRandomValues(new Uint32Array(4)).join("-");
  if (method !== "GET") unanswered.set(request, once);
  const { key } = session;
  const headers = { Authorization: `Bearer ${key}`, "Content-Type": "application/json", "Idempotency-Key": once };
  for (let tries = 1; ; tries++) {
    const reply = await inTurn(() => fetch(url, { method, headers, body: body && stringify(body) })).catch(() => {
      throw new Error("Meterline cannot be reached. Check your connection.");
    });
    const text = await reply.text();
    if (reply.status < 500 && ![409, 429].includes(reply.status)) unanswered.delete(request);
    if (reply.ok) return read(text, reply.headers);
    // A reply may come after signing out, or in again with another key.
    if (reply.status === 401 && key && key === session.key) dispatchEvent(new Event("key-refused"));
    if (![429, 503].includes(reply.status) || tries === 3) throw failure(reply.status, text);
    await pause(Math.min(Number(reply.headers.get("Retry-After")) || 1, 3));
  }
}

function failure(status, text) {
  let message = `The server answered ${status}.`;
  try {
    message = JSON.parse(text).message ?? message;
  } catch {
    // Something in between answered, such as a proxy.
  }
  return Object.assign(new Error(message), { status });
}

export const get = (route, query) => call("GET", route, { query });
export const csvPage = (route, query) => call("GET", route, { query, read: (text, headers) => ({ text, cursor: headers.get("Next-Cursor") }) });
export const post = (route, body, query) => call("POST", route, { body, query });

/** Every item of a list. */
export async function all(route, query) {
  const items = [];
  for (;;) {
    const page = await get(route, { ...query, take: 100, skip: items.length });
    items.push(...page.data);
    if (!page.data.length || items.length >= Number(page.meta.total)) return items;
  }
}
