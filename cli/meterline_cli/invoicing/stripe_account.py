"""The calls to Stripe. Only this module imports the optional `stripe` package."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import stripe

from meterline.base.clock import HOUR, SECOND, Clock
from meterline.billing.statements.pushes import Destination
from meterline_cli.invoicing.stripe_errors import Declined, Indeterminate, NoSuchCustomer, StripeUnusable
from meterline_cli.invoicing.stripe_items import InvoiceItem

T = TypeVar("T")

_REFERENCE = "meterline_item"
_BETWEEN_REQUESTS = SECOND // 20  # Stripe allows 25 a second
_PAUSES = (SECOND // 2, SECOND, 2 * SECOND, 4 * SECOND, 8 * SECOND)
_CLOCKS_MAY_DIFFER = HOUR


class StripeAccount:
    def __init__(self, key: str, url: str | None, clock: Clock) -> None:
        stripe.enable_telemetry = False
        self.destination: Destination = "stripe_test" if key.split("_")[1:2] == ["test"] else "stripe"
        self._key, self._clock, self._next_request = key, clock, 0
        # Retries are made here, where they count against the rate.
        self._api = stripe.StripeClient(
            key, base_addresses={"api": url} if url else None, max_network_retries=0
        ).v1

    def create(self, item: InvoiceItem, customer: str, attempt: int) -> str:
        fields: stripe.params.InvoiceItemCreateParams = {
            "customer": customer,
            "amount": item.amount,
            "currency": item.currency,
            "description": item.description,
            "period": {"start": item.first_second, "end": item.last_second},
            "tax_behavior": "exclusive",
            "metadata": {_REFERENCE: item.reference, "meterline_statement": item.statement_id},
        }
        options: stripe.RequestOptions = {"idempotency_key": f"meterline/{item.reference}/{attempt}"}
        return self._call(partial(self._api.invoice_items.create, fields, options)).id

    def items_since(self, customer: str, instant: int) -> dict[str, str]:
        """The ids of the customer's items, invoiced or not, by reference."""
        created = {"gte": (instant - _CLOCKS_MAY_DIFFER) // SECOND}
        items = self._each(self._api.invoice_items.list, customer=customer, created=created)
        return {reference: each["id"] for each in items if (reference := _reference_of(each))}

    def once_created(self, item: InvoiceItem, start: int, end: int) -> str | None:
        """The item's id if it was made in that time, even if it is deleted. Stripe keeps 30 days."""
        created = {"gte": (start - _CLOCKS_MAY_DIFFER) // SECOND, "lte": (end + _CLOCKS_MAY_DIFFER) // SECOND}
        for event in self._each(self._api.events.list, type="invoiceitem.created", created=created):
            if _reference_of(made := event["data"]["object"]) == item.reference:
                return str(made["id"])
        return None

    def count_pending(self, customer: str, currency: str) -> int:
        items = self._each(self._api.invoice_items.list, customer=customer, pending=True)
        return sum(each["currency"] == currency for each in items)

    def _each(self, list_page: Callable[[Any], Any], **filters: object) -> Iterator[dict[str, Any]]:
        query = {**filters, "limit": 100}
        while True:
            try:
                page = self._call(partial(list_page, query))
            except NoSuchCustomer:
                return
            yield from (each.to_dict() for each in page.data)
            if not page.has_more:
                return
            query["starting_after"] = page.data[-1].id

    def _call(self, request: Callable[[], T]) -> T:
        pauses = iter(_PAUSES)
        while True:
            self._clock.sleep(max(self._next_request - self._clock.now(), 0))
            self._next_request = self._clock.now() + _BETWEEN_REQUESTS
            try:
                return request()
            except stripe.StripeError as error:
                if not (_may_pass(error) and (pause := next(pauses, None))):
                    raise self._explained(error) from None
                self._clock.sleep(pause)

    def _explained(self, error: stripe.StripeError) -> Exception:
        if isinstance(error, stripe.AuthenticationError):
            return StripeUnusable("Stripe does not accept STRIPE_API_KEY")
        if isinstance(error, stripe.PermissionError):
            return StripeUnusable("STRIPE_API_KEY needs permission to write invoices and to read events")
        if isinstance(error, stripe.APIConnectionError):
            return StripeUnusable("Cannot reach Stripe; it is safe to run the same command again")
        if isinstance(error, stripe.RateLimitError):
            return StripeUnusable("Stripe keeps limiting the rate; it is safe to run the same command again")
        message = str(error.user_message or f"status {error.http_status}").replace(self._key, "...")[:300]
        if isinstance(error, stripe.InvalidRequestError):
            no_customer = error.code == "resource_missing" and error.param == "customer"
            return NoSuchCustomer(message) if no_customer else Declined(message)
        return Indeterminate(message)


def _may_pass(error: stripe.StripeError) -> bool:
    """A 409 means that the key is in use. A 500 is not here, as the key would only replay it."""
    is_passing = isinstance(error, stripe.APIConnectionError | stripe.RateLimitError)
    return is_passing or error.http_status in (409, 502, 503, 504)


def _reference_of(item: dict[str, Any]) -> str | None:
    reference: str | None = (item.get("metadata") or {}).get(_REFERENCE)
    return reference
