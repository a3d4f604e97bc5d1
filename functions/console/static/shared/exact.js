// Numbers as their text. JSON.parse would round them, so they never become a JavaScript number,
// except to place a mark on a chart.

export class Exact {
  constructor(text) {
    this.text = text;
  }

  toString() {
    return this.text;
  }
}

// Numbers travel through JSON as strings with this prefix, which no data can know.
const MARK = `n${crypto.getRandomValues(new Uint32Array(4)).join("")}:`;
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?/g;

export function parse(text) {
  const marked = text.replace(TOKEN, (token) => (token[0] === '"' ? token : `"${MARK}${token}"`));
  return JSON.parse(marked, (_, value) =>
    typeof value === "string" && value.startsWith(MARK) ? new Exact(value.slice(MARK.length)) : value,
  );
}

export function stringify(data, indent) {
  const text = JSON.stringify(data, (_, value) => (value instanceof Exact ? MARK + value.text : value), indent);
  return text.replace(new RegExp(`"${MARK}([^"]*)"`, "g"), "$1");
}

/** The number times ten to the power of `places`. */
export function shift(number, places) {
  const [, sign, whole, fraction = ""] = /^(-?)(\d*)(?:\.(\d*))?$/.exec(String(number));
  const zeros = "0".repeat(Math.abs(places) + 1);
  const digits = zeros + whole + fraction + zeros;
  const point = zeros.length + whole.length + places;
  const after = digits.slice(point).replace(/0+$/, "");
  return new Exact(sign + digits.slice(0, point).replace(/^0+(?=\d)/, "") + (after && `.${after}`));
}

/** What a person typed: null for nothing, an error for anything but a plain decimal. */
export function typed(text, label, places = 0) {
  if (!text.trim()) return null;
  if (!/^-?(\d+\.?\d*|\.\d+)$/.test(text.trim())) {
    throw new Error(`${label}: "${text}" is not a number. Write it as 1234.5, without separators.`);
  }
  return shift(text.trim(), places);
}

export function grouped(number, decimals = 0) {
  const [whole, fraction = ""] = String(number).split(".");
  const after = fraction.padEnd(decimals, "0");
  return whole.replace(/\B(?=(\d{3})+$)/g, ",").replace("-", "−") + (after && `.${after}`);
}

/** An amount in minor units, for anything that has `currency` and `currency_decimals`. */
export function money(amount, { currency, currency_decimals }) {
  const decimals = Number(currency_decimals);
  return `${grouped(shift(amount, -decimals), decimals)}\u00a0${currency}`;
}

export const isZero = (number) => /^-?0*\.?0*$/.test(String(number));

export const signed = (amount, unit) => (isZero(amount) || String(amount).startsWith("-") ? "" : "+") + money(amount, unit);
