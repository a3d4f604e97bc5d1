"""The history of a balance: grants, expiries, manual draws, and each day's metered usage."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

from meterline.base.http.lists import Listing, listing
from meterline.base.values.calendar import ALL_TIME
from meterline.base.values.ids import fingerprint
from meterline.base.values.instants import LATEST, iso
from meterline.base.values.numbers import EXACT, ZERO, numeric, settled
from meterline.billing.credits.burn_down import Grant
from meterline.billing.credits.customer import Credits
from meterline.billing.credits.draws import Draws
from meterline.billing.credits.schema import Transaction, TransactionsQuery, TransactionType, expiry_of
from meterline.billing.credits.standing import Standing
from meterline.billing.products.credit_products import DRAWS
from meterline.metering.events import Content
from meterline.metering.meters import EVERY_EVENT
from meterline.metering.series import Grain
from meterline.metering.usage.listing import Window, page
from meterline.metering.usage.selection import Selection

_EXPIRY, _GRANT, _VOIDING, _USAGE = range(4)
"""The order of entries at one instant."""


class _Entry(NamedTuple):
    at: int
    step: int
    id: str
    credits: Decimal
    fields: dict[str, Any]

    @property
    def type(self) -> TransactionType:
        return "topup" if self.step == _GRANT else "usage" if self.step == _USAGE else "expiration"


def of_grant(customer_id: str, standing: Standing, grant: Grant) -> Transaction:
    """With the balance as it is now."""
    return _shown(customer_id, standing, _granting(grant), standing.current.balance)


def of_draw(customer_id: str, standing: Standing, draw: Content) -> Transaction:
    return _shown(customer_id, standing, _drawing(draw), standing.current.balance)


def listed(credits: Credits, product_id: str, query: TransactionsQuery) -> Listing[Transaction]:
    """Newest first. Manual draws and allowances may be very many, so it takes only what the page can need."""
    standing = credits.standing(credits.balance(product_id))
    every = standing.all_grants
    # An allowance that was used up has no expiration, so those are counted back from the first usage.
    newest = standing.since if query.type == "expiration" else standing.now
    standing = replace(standing, reaching_back=every.back_from(newest, query.skip + query.take))
    of_grants = sorted(_of_grants(standing), key=_order)
    entries = [each for each in of_grants if query.type in (None, each.type)]
    # An allowance that is not replayed was granted, and expired whole.
    total = len(entries) + every.left_out(standing.since) * {None: 2, "usage": 0}.get(query.type, 1)
    if query.type in (None, "usage"):
        draws = Selection(
            credits.store, credits.workspace, DRAWS + product_id, EVERY_EVENT, credits.account.names
        )
        rows, _ = page(draws, Window(ALL_TIME, query.skip + query.take))
        days = list(_days(standing))
        entries += [*days, *(_drawing(row.content) for row in rows if row.content)]
        total += len(days) + draws.total(ALL_TIME).matched
    wanted = sorted(entries, key=_order, reverse=True)[query.skip :][: query.take]
    drawn = standing.drawn | standing.draws.before({_usage_until(each) for each in wanted})
    at_one_instant = defaultdict(list)
    for each in of_grants:
        at_one_instant[each.at].append(each)

    replay = standing.replay(drawn)
    balances = {each: replay.outcome(*each).balance for each in sorted(set(map(_stop, wanted)))}

    def balance_after(entry: _Entry) -> Decimal:
        balance = balances[_stop(entry)]
        for later in (each for each in at_one_instant[entry.at] if _order(each) > _order(entry)):
            balance = (EXACT.subtract if later.step == _GRANT else EXACT.add)(balance, later.credits)
        return balance

    data = [_shown(credits.customer.id, standing, each, balance_after(each)) for each in wanted]
    return listing(data, total, query)


def _order(entry: _Entry) -> tuple[int, int, str]:
    return entry.at, entry.step, entry.id


def _usage_until(entry: _Entry) -> int:
    return entry.at + (entry.step == _USAGE)


def _stop(entry: _Entry) -> tuple[int, int]:
    return min(entry.at, LATEST - 1), _usage_until(entry)


def _granting(grant: Grant) -> _Entry:
    source = "system" if grant.subscription_id else "api"
    fields = {"source": source, "expires_at": expiry_of(grant), "subscription_id": grant.subscription_id}
    return _Entry(grant.effective_at, _GRANT, grant.id, grant.credit_count, fields)


def _drawing(draw: Content) -> _Entry:
    record = draw.record
    fields = {"source": "api", "event_id": record.get("event_id") and str(record["event_id"])}
    return _Entry(draw.timestamp, _USAGE, str(record["id"]), numeric(record.get("credits")) or ZERO, fields)


def _of_grants(standing: Standing) -> Iterator[_Entry]:
    for grant in (each for each in standing.grants if each.effective_at <= standing.now):
        yield _granting(grant)
        name, fields = "cdt_" + fingerprint(grant.id, length=23), {"source": "system"}
        if grant.is_void:
            yield _Entry(grant.effective_at, _VOIDING, name, grant.credit_count, fields)
        elif left := standing.current.expired.get(grant.id):
            yield _Entry(grant.expires_at, _EXPIRY, name, left, fields)


def _days(standing: Standing) -> Iterator[_Entry]:
    """In UTC, each at the time of its last event."""
    metered = Draws(standing.draws.terms[1:], standing.draws.snapshots, None)
    paged = [day.last for each in metered.snapshots for day in each.buckets(Grain.DAY, ALL_TIME)]
    last = {Grain.DAY.span_at(each): each for each in sorted(paged + metered.tail_times)}
    drawn = metered.before({edge for day in last for edge in day})
    for day, instant in last.items():
        credits = EXACT.subtract(drawn[day.end], drawn[day.start])
        if credits := settled(credits) if metered.has_quotients else credits:
            name = "cdt_" + fingerprint(
                standing.balance.product_id, standing.balance.created_at, str(day.start), length=23
            )
            yield _Entry(instant, _USAGE, name, credits, {"source": "system"})


def _shown(customer_id: str, standing: Standing, entry: _Entry, balance_after: Decimal) -> Transaction:
    return Transaction(
        id=entry.id,
        product_id=standing.balance.product_id,
        customer_id=customer_id,
        type=entry.type,
        credit_count=entry.credits,
        balance_after=balance_after,
        created_at=iso(entry.at),
        updated_at=iso(entry.at),
        **entry.fields,
    )
