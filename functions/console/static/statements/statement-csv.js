// Statements as CSV, with the columns and figures of `meterline statements export`: a row for each line and adjustment.

import { h } from "../shared/dom.js";
import { Exact } from "../shared/exact.js";

const COLUMNS = `statement_id number subscription_id customer_id closed_at external_id customer_name item corrects_statement_id
  product_id product_name price_group_id price_group_name bound period_start period_end quantity
  currency currency_decimals amount_excluding_tax tax_amount total_amount`.split(/\s+/);

// What a spreadsheet would take for a formula, or would round or strip of its zeros.
const NOT_PLAIN_TEXT = /^'*([\s=+\-@＝＋－＠]|[\d.,]+(e[-+]?\d+)?$)/i;

function cell(value) {
  if (value == null || typeof value === "bigint" || value instanceof Exact) return String(value ?? "");
  const text = NOT_PLAIN_TEXT.test(value) ? `'${value}` : value;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** Rounded half away from zero. */
function taxOn(amount, percent) {
  const [whole, fraction = ""] = String(percent ?? 0).split(".");
  const [exact, scale] = [amount * BigInt(whole + fraction), 100n * 10n ** BigInt(fraction.length)];
  return (2n * exact + (exact < 0n ? -scale : scale)) / (2n * scale);
}

/** Tax is rounded once for all lines, so each gets what it adds to the tax on those above it. */
function entriesOf({ lines, adjustments, tax_rate }) {
  let above = 0n;
  const ofLines = lines.map((line, index) => {
    const before = taxOn(above, tax_rate);
    above += BigInt(line.amount_excluding_tax.text);
    return { ...line, item: `line-${index + 1}`, tax_amount: taxOn(above, tax_rate) - before };
  });
  return [...ofLines, ...adjustments.map((each, index) => ({ ...each, item: `adjustment-${index + 1}`, corrects_statement_id: each.statement_id }))];
}

/** Without the header. `customers` is a map by id. */
export function csvOf(statements, customers) {
  const rows = statements.flatMap((statement) =>
    entriesOf(statement).map((entry) => ({
      ...statement,
      ...entry,
      statement_id: statement.id,
      external_id: customers.get(statement.customer_id)?.external_id,
      customer_name: customers.get(statement.customer_id)?.name,
      price_group_id: entry.price_group?.id,
      price_group_name: entry.price_group?.name,
      bound: entry.adjustment,
      total_amount: BigInt(String(entry.amount_excluding_tax)) + BigInt(String(entry.tax_amount)),
    })),
  );
  return rows.map((row) => `${COLUMNS.map((name) => cell(row[name])).join(",")}\r\n`).join("");
}

/** The byte-order mark has Excel read it as UTF-8. */
export function download(name, parts) {
  const href = URL.createObjectURL(new Blob([`\ufeff${COLUMNS.join(",")}\r\n`, ...parts], { type: "text/csv" }));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
