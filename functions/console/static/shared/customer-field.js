// A field for a customer, which suggests them as it is typed in.

import { get } from "./api.js";
import { fill, h } from "./dom.js";
import { field, input } from "./forms.js";

let made = 0;

export function customerField(value, attributes, hint) {
  const options = h("datalist", { id: `customers-${++made}` });
  let timer;

  async function suggest() {
    const page = await get("v2/customers", { search: control.value.trim(), limit: 20 }).catch(() => null);
    if (page) fill(options, page.data.map((each) => h("option", { value: each.external_id ?? each.id }, each.name)));
  }

  function soon() {
    clearTimeout(timer);
    timer = setTimeout(suggest, 300);
  }

  const control = input("customer", value, { list: options.id, oninput: soon, onfocus: soon, ...attributes });
  const node = field("Customer", control, hint);
  node.append(options);
  return node;
}
