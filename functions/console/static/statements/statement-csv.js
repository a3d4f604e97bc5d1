// Saving the API's CSV of some statements as a file.

import { csvPage } from "../shared/api.js";
import { h } from "../shared/dom.js";

export async function download(name, filters) {
  // The byte-order mark has Excel read it as UTF-8.
  const parts = ["\ufeff"];
  let cursor;
  do {
    const page = await csvPage("v1/statements/export", { ...filters, cursor });
    parts.push(page.text);
    cursor = page.cursor;
  } while (cursor);
  const href = URL.createObjectURL(new Blob(parts, { type: "text/csv" }));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
