"""One random history with billing in advance, overage, rollover, discounts, a minimum and a commitment.

Each customer has one subscription. The steps are those of any example, and edits of the overall terms.
"""

from contextlib import suppress
from copy import copy
from functools import cache

from tests.support.money import choices
from tests.support.money.choices import CREDITS
from tests.support.money.example import CLOSE_AFTER, WEIGHTS, Example
from tests.support.money.price_list_books import PriceListBooks
from tests.support.naive import credits
from tests.support.naive.overall_terms import COMMITMENT, MINIMUM, PriceListSubscription
from tests.support.naive.price_list_biller import PriceListBiller
from tests.support.naive.times import NEVER, days_in, instant

STEPS = 42
OWN_WEIGHTS = {
    **WEIGHTS,
    **dict.fromkeys(
        ["delete_subscription", "deliver_again", "price_event", "read_level", "read_breakdown"], 0
    ),
    "subscribe": 1,
    "edit": 9,
    "edit_overall": 8,
    "cancel": 1,
    "move_end": 1,
    "change_aggregator": 1,
    "pass_time": 13,
    "close": 11,
    "spend": 4,
    "read_balance": 2,
    "read_charges": 3,
    "top_up": 2,
}


class Refused(Exception):
    """An edit has to name the amounts whose billing period it shortens."""


class PriceListExample(Example):
    def __init__(self, seed, reached, stack):
        super().__init__(seed, reached, stack)
        self.biller = PriceListBiller(self.uncovered)
        self.books = PriceListBooks(self.biller, {}, reached, self.asked_until)
        self.until = None
        """Of the request to close that is under way."""

    def run(self):
        super().run(OWN_WEIGHTS, STEPS)

    def asked_until(self, closed_at):
        now = min(closed_at, self.clock.time)
        return now - CLOSE_AFTER if self.until is None else min(self.until, now)

    def uncovered(self, biller, customer):
        world = copy(self)
        world.biller = biller
        world.choose_wallet(customer)
        known = world.all_grants(), world.without_debt(), world.draws(biller.usage)
        return cache(lambda at: credits.replay(*known, at - 1, at)[2])

    # Terms

    def draw_products(self):
        """Some have no usage, so that their statements wait for nothing."""
        if self.chance(0.25):
            return {"fee 1", self.random.choice(["fee 1", "seats 1", CREDITS])}
        return super().draw_products() | ({CREDITS} if self.chance(0.4) else set())

    def draw_options(self, product):
        return super().draw_options(product) | choices.price_list_options(self.random, product)

    def draw_overall(self, names, held=()):
        longest = max(map(days_in, self.intervals))
        terms = [each for each in choices.TERMS if days_in(each) >= longest]
        commitment = self.random.choice([2000, 9001, 40_000]), self.random.choice(terms)
        discounts = [each.fields for each in held if self.chance(0.6)][:3]
        for _ in range(self.random.choice([0, 1, 1, 2])):
            discounts.append(choices.discount(self.random, list(choices.PRODUCTS)))
        self.random.shuffle(discounts)
        drawn = {
            "discounts": discounts,
            MINIMUM: self.random.choice([None, 300, 1001, 5000]),
            COMMITMENT: commitment if self.chance(0.7) else None,
        }
        return {name: drawn[name] for name in names}

    def overall_fields(self, given):
        fields = dict(given)
        if commitment := given.get(COMMITMENT):
            fields[COMMITMENT] = {"amount": commitment[0], "interval": choices.interval_fields(commitment[1])}
        if "discounts" in given:
            fields["discounts"] = [
                {**each, "product_ids": [self.ids[name] for name in each.get("product_ids", ())]}
                for each in given["discounts"]
            ]
        return fields

    def subscribe(self):
        if len(self.live()) < len(self.biller.customers):
            given = self.draw_overall([each for each in choices.OVERALL if self.chance(0.6)])
            customer, fields = list(self.biller.customers)[len(self.live())], self.overall_fields(given)
            made = self.subscribe_customer(customer, PriceListSubscription, adjusts=0.85, **fields)
            made.change_overall(given, made.starts_at, self.clock.time, "now")
            if all(each.aggregator != "marks" for each in made.terms_at(made.starts_at)):
                self.with_gaps.add(made.id)

    def request(self, method, path, body, status=200):
        try:
            return super().request(method, path, body, status)
        except AssertionError as error:
            name, _, cause = str(error).removeprefix('{"message":"').partition(": ")
            if cause.startswith("is for each billing period") and name not in body:
                raise Refused from None
            raise

    def edit(self, subscription=None):
        with suppress(Refused):
            super().edit(subscription)

    def edit_credits(self):
        with suppress(Refused):
            super().edit_credits()

    def edit_at(self, subscription, fields, at, listed):
        """Some edits change overall terms too."""
        given, before = self.draw_change(subscription) if self.chance(0.2) else {}, copy(subscription)
        if not super().edit_at(subscription, fields | self.overall_fields(given), at, listed):
            return False
        subscription.change_overall(given, at, self.clock.time, fields["apply_at"], before)
        return True

    def edit_overall(self):
        if not (subscription := self.pick(running=True)):
            return
        with self.at_one_instant() as now:
            given, at = self.draw_change(subscription), max(now, subscription.starts_at)
            when = self.random.choice([None, None, "now", "instant", "instant", "next_period"])
            if when == "instant":
                when = self.written(at := self.draw_instant(), subscription.zone)
            elif when == "next_period":
                at = min(subscription.period(each.interval, at)[1] for each in subscription.terms_at(now))
            is_allowed = not when or subscription.closed_until() <= at < subscription.cancel_at
            fields = {**self.overall_fields(given), "apply_at": when}
            self.request("PUT", f"/v2/subscriptions/{subscription.id}", fields, 200 if is_allowed else 400)
            if is_allowed:
                subscription.change_overall(given, at, now, when)
                self.reached["terms changed ahead" if at > now else "terms changed"] += 1
                self.check_shown(subscription)

    def draw_change(self, subscription):
        held = subscription.overall["discounts"].at(max(self.clock.time, subscription.starts_at))
        return self.draw_overall(self.random.sample(choices.OVERALL, self.random.choice([1, 1, 2])), held)

    def drop_pending_change(self):
        with self.at_one_instant() as now:
            for subscription in self.live():
                if self.ahead(subscription, now) and now < subscription.cancel_at:
                    self.request("PUT", f"/v2/subscriptions/{subscription.id}", {"pending_change": None})
                    subscription.spans, subscription.scheduled = subscription.as_at(now).spans, []
                    subscription.note_products(first := max(now, subscription.starts_at) + 1)
                    for history in subscription.overall.values():
                        history.forget(first)
                    self.check_shown(subscription)

    def ahead(self, subscription, now):
        return sorted({*subscription.pending(now), *subscription.pending_overall(now)})

    def check_shown(self, subscription):
        shown, now = super().check_shown(subscription), max(self.clock.time, subscription.starts_at)
        if now < subscription.cancel_at:
            ends = [instant(each["ends_at"]) if each["ends_at"] else NEVER for each in shown["discounts"]]
            assert ends == [each.ends_at for each in subscription.overall["discounts"].at(now)], "ends_at"
            assert shown[MINIMUM] == subscription.overall[MINIMUM].at(now), "minimum"

    def change_aggregator(self):
        """Seats that join a prepaid period take the definition of a later statement than the period's own."""
        prepaid = [one for each in self.live() for one in each.closed if one.prepaid]
        super().change_aggregator(["calls"] if prepaid else ["calls", "seats"])

    # Closing

    def close(self):
        self.until = NEVER
        super().close()
        self.until = None

    def close_until(self, subscription, until=None, waive=False, previews=False):
        before, self.until = self.until, until or NEVER
        super().close_until(subscription, until, waive, previews)
        self.until = before

    def check_timing(self, made, now):
        for subscription, statement in made:
            closed = [each for each in subscription.closed if each.id == statement["id"]]
            if closed and max(closed[0].period_end, subscription.created_at) + CLOSE_AFTER > now:
                waits = self.biller.waits_for_events(subscription, closed[0].period_end, closed[0].prepaid)
                assert not waits, "the schedule does not wait"
                self.reached["closed at once"] += 1
        for subscription in self.live():
            if unclosed := self.biller.unclosed(subscription, now - 1):
                at = min(unclosed)
                assert max(at, subscription.created_at) + CLOSE_AFTER >= now, "the schedule stalls"
                assert self.biller.waits_for_events(subscription, at, unclosed[at][1]), "the schedule waits"

    def overlaps(self, subscription):
        return False

    def finish(self):
        super().finish()
        for subscription in self.live():
            self.books.check_whole_life(subscription, self.clock.time)
            self.reached["rollover"] += any(
                each.terms.product == CREDITS and each.terms.credits_expiration_in_days
                for each in subscription.pieces(self.clock.time)
            )
