"""How a request to Stripe can fail, by what that says about the item. No message holds the key."""

from meterline.base.errors import ApiError


class Declined(Exception):
    """Stripe refused this request, and made nothing."""


class NoSuchCustomer(Declined):
    """It never existed, or has been deleted."""


class Indeterminate(Exception):
    """Stripe failed on the way. The item may exist, or may yet appear."""


class StripeUnusable(ApiError):
    """No other request would fare better, so the push stops."""
