// Creating, editing and deleting a webhook endpoint.

import { call, path, post } from "../shared/api.js";
import { announce, button, dialog, h, submit } from "../shared/dom.js";
import { checkbox, confirm, field, form, input } from "../shared/forms.js";

export const MESSAGE_TYPES = ["statement.closed", "aggregator.threshold_crossed", "credit.low_balance", "credit.balance_at_zero", "limit.reached", "event.price_calculated", "aggregator.updated"];

export function endpointDialog(old, done) {
  const route = path`v1/webhooks/endpoints/${old.id}`;
  dialog(old.id ? "Edit endpoint" : "New endpoint", (close) => {
    async function save(values) {
      const body = { url: values.url.trim(), description: values.description.trim() || null, event_types: MESSAGE_TYPES.filter((each) => each in values) };
      const saved = await (old.id ? call("PUT", route, { body }) : post("v1/webhooks/endpoints", body));
      close();
      done();
      if (saved.secret) showSecret(saved.secret);
      else announce("The endpoint was saved.");
    }

    async function remove() {
      await call("DELETE", route);
      close();
      announce("The endpoint was deleted.");
      done();
    }

    return form(
      "stack",
      save,
      field("Address", input("url", old.url, { required: true, placeholder: "https://" })),
      field("Description", input("description", old.description)),
      h("fieldset", {}, h("legend", {}, "Only these messages; with none ticked, all"), MESSAGE_TYPES.map((each) => checkbox(each, each, old.event_types?.includes(each)))),
      h(
        "div.actions",
        {},
        old.id && button("Delete…", () => confirm("Delete this endpoint?", "It gets no more messages.", "Delete endpoint", remove)),
        button("Cancel", close),
        submit("Save endpoint"),
      ),
    );
  });
}

const showSecret = (secret) =>
  dialog("The endpoint's secret", (close) => [
    h("p", {}, "Your system checks each message's signature with this. Copy it now, as it is not shown again."),
    h("pre", { tabindex: 0 }, secret),
    h("div.actions", {}, button("Done", close, { autofocus: true })),
  ]);
