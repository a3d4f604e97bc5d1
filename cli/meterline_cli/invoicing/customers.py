"""The customers that statements name."""

from functools import lru_cache

from meterline.metering.customers.repository import Customer
from meterline_cli.remote import Failed, Remote, segment


class Customers:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self.find = lru_cache(1000)(self._fetch)

    def _fetch(self, customer_id: str) -> Customer | None:
        """None for one that has been deleted, as its statements stay."""
        try:
            return Customer.model_validate(self._remote.get(f"/v1/customers/{segment(customer_id)}"))
        except Failed as failed:
            if failed.status != 404:
                raise
            return None
