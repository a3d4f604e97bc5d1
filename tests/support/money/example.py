"""One random history of usage, subscriptions, closing and credits, checked against the naive biller."""

from collections import defaultdict
from dataclasses import replace
from fractions import Fraction

from tests.support.audits import audit
from tests.support.client import body_of
from tests.support.money import choices, once
from tests.support.money.books import TOLERANCE
from tests.support.money.choices import CREDITS, MARKS, MONTH, PRODUCTS, RECORDS
from tests.support.money.credit_steps import CreditSteps
from tests.support.money.previews import unnamed
from tests.support.money.world import as_event
from tests.support.naive.biller import Customer
from tests.support.naive.subscription import Span, Subscription, Terms
from tests.support.naive.times import DAY, HOUR, NEVER, instant, text

STEPS = 58
CLOSE_AFTER = 72 * HOUR
WEIGHTS = {
    "send": 8,
    "send_batch": 6,
    "delete_record": 2,
    "deliver_again": 2,
    "pass_time": 10,
    "subscribe": 3,
    "edit": 12,
    "edit_credits": 4,
    "drop_pending_change": 1,
    "cancel": 2,
    "move_end": 2,
    "delete_subscription": 1,
    "change_catalogue": 2,
    "change_aggregator": 2,
    "change_tax": 2,
    "change_names": 2,
    "close": 7,
    "close_in_a_race": 3,
    "run_schedule": 4,
    "add_one_off": 2,
    "price_event": 3,
    "read_charges": 6,
    "read_level": 2,
    "read_breakdown": 3,
    "top_up": 4,
    "change_expiry": 2,
    "change_weight": 1,
    "draw_by_hand": 1,
    "spend": 9,
    "read_balance": 6,
}


class Example(CreditSteps):
    def run(self, weights=WEIGHTS, steps=STEPS):
        self.begin()
        for step in self.random.choices(list(weights), list(weights.values()), k=steps):
            getattr(self, step)()
        self.finish()

    def begin(self):
        zone = self.random.choice(choices.ZONES)
        self.beginning = instant(self.random.choice(choices.BEGINNINGS), zone)
        self.clock.time = self.beginning + self.random.choice([0, 10, 40]) * DAY
        for name, its_zone in (("acme", zone), ("globex", self.random.choice(choices.ZONES))):
            rate = self.random.choice(choices.TAX_RATES)
            self.ids[name] = self.api.customer(name, timezone=its_zone, tax_rate_custom=rate)
            self.biller.customers[name] = Customer([name, self.ids[name]], its_zone, rate)
        self.biller.definitions = {
            "marks": MARKS,
            "calls": choices.definition(self.random, licensed=self.chance(0.1)),
            "seats": choices.definition(self.random, licensed=True),
        }
        for name, definition in self.biller.definitions.items():
            self.ids[name] = self.api.post("/v1/aggregators", choices.aggregator_fields(definition))["id"]
        self.intervals = [MONTH, self.random.choice(choices.OTHER_INTERVALS)]
        for name, aggregator in PRODUCTS.items():
            kind = {None: "flat_fee", "seats": "seat"}.get(aggregator, "dynamic")
            prices = self.draw_catalogue(name)
            fields = {"type": "credit", **self.drawing_aggregators()} if name == CREDITS else {"type": kind}
            self.ids[name] = self.api.product(self.ids.get(aggregator), *prices, **fields)
            self.books.products[self.ids[name]] = name
        self.open_balances()
        self.subscribe()
        self.send_batch()

    # Usage

    def send(self):
        version = self.draw_version()
        with self.at_one_instant() as now:
            self.api.send(as_event(version))
        self.in_stream.append(lambda: self.biller.usage.send(version, now))

    def send_batch(self):
        versions = [self.draw_version() for _ in range(self.random.randint(2, 6))]
        with self.at_one_instant() as now:
            self.api.batch([as_event(each) for each in versions])
        versions.sort(key=lambda each: each.at)
        self.in_stream.append(lambda: [self.biller.usage.send(each, now) for each in versions])

    def price_event(self):
        """Its price is what it adds to the charges, as the API itself gives those."""
        self.catch_up()
        self.stack.drain("backfill")
        known = dict(self.sent)
        version = self.draw_version(["acme", "globex"], event_type="call")
        instants = {each.at for each in (version, known.get(version.record_id)) if each}

        def charged():
            replies = (
                (each.id, self.api.charges(each.id, text(at))) for each in self.live() for at in instants
            )
            lines = {
                (name, *self.books.key(line)): line["amount_excluding_tax"]
                for name, reply in replies
                for line in reply["lines"]
            }
            return sum(lines.values())

        with self.at_one_instant() as now:
            before = charged()
            reply = self.api.raw("POST", "/v1/events/prices", as_event(version))
            assert reply.status_code == 201 or "waits for an earlier version" in reply.text, reply.text
            self.in_stream.append(lambda: self.biller.usage.send(version, now))
            self.catch_up()
            # A repeat gives its first price, and charges that lie ahead may have a pending change.
            if reply.status_code == 201 and version not in self.priced and max(instants) <= now:
                quote = body_of(reply)
                price = sum(each["amount_excluding_tax"] for each in quote["result"])
                assert price == charged() - before, f"event price: {quote}"
                self.reached["event price"] += price != 0
        self.priced.append(version)

    def delete_record(self):
        event_type = self.random.choice(list(RECORDS))
        record_id = self.random.choice(RECORDS[event_type])
        self.note("delete", record_id)
        self.api.erase(record_id)
        self.sent.pop(record_id, None)
        self.moved.add(record_id)
        self.in_stream.append(lambda: self.biller.usage.delete(event_type, record_id))

    def deliver_again(self):
        """The stream goes back some way, and the function may die in the middle."""
        first = max(len(self.records) - self.random.randint(0, 8), 0)
        self.records += self.stack.take_records()
        self.note("deliver from record", first)
        with self.crashing("the rollup", 30):
            self.stack.deliver(self.records[first : self.random.randint(first, len(self.records))])
        self.deliver(self.records[first:])

    def catch_up(self):
        records = self.stack.take_records()
        self.records += records
        self.deliver(records)

    def deliver(self, records):
        if records:
            self.note("delivered")
            assert self.stack.deliver(records) == {"batchItemFailures": []}
        while self.in_stream:
            self.in_stream.pop(0)()

    def pass_time(self):
        self.catch_up()
        ahead = [each for each in self.edges() if each > self.clock.time]
        if ahead and self.chance(0.3):
            self.clock.time = min(ahead) + self.random.choice([-2, -1, 0, CLOSE_AFTER])
        elif self.chance(0.003):
            self.clock.time += 390 * DAY
        else:
            self.clock.time += self.random.choice([HOUR, 2 * DAY, 9 * DAY, 17 * DAY, 33 * DAY])
        self.note("time passes")

    # Subscriptions

    def subscribe(self):
        if len(self.live()) == 4:
            return
        self.subscribe_customer("acme" if self.chance(0.85) else "globex")

    def subscribe_customer(self, customer, kind=Subscription, adjusts=0.95, **overall):
        zone, calendar = self.biller.customers[customer].zone, self.chance(0.3)
        starts_at = self.beginning if self.chance(0.5) else self.draw_instant()
        cancel_at = starts_at + self.random.randint(1, 120) * DAY if self.chance(0.15) else NEVER
        names = self.draw_products()
        listed, products = zip(*(self.draw_terms(each) for each in sorted(names)), strict=True)
        fields = {
            "customer_id": customer,
            "starts_at": self.written(starts_at, zone),
            "cancel_at": None if cancel_at == NEVER else self.written(cancel_at, zone),
            "billing_cycle_alignment": "calendar_period" if calendar else "anniversary",
            "adjust_closed_periods": self.chance(adjusts),
            "products": products,
            **overall,
        }
        made = self.request("POST", "/v2/subscriptions", fields, 201)
        self.note("it is", made["id"], zone)
        spans = [Span(each, starts_at) for each in listed]
        subscription = kind(made["id"], customer, starts_at, zone, calendar, spans, cancel_at)
        subscription.adjusts = fields["adjust_closed_periods"]
        subscription.created_at = instant(made["created_at"])
        self.biller.subscriptions.append(subscription)
        return subscription

    def draw_products(self):
        names = {self.random.choice(["marks 1", "marks 1", "marks 2"])}
        names |= {
            each
            for each in ("calls 1", "seats 1", self.random.choice(["fee 1", CREDITS]))
            if self.chance(0.6)
        }
        return names

    def edit(self, subscription=None):
        if not (subscription := subscription or self.pick(running=True)):
            return
        with self.at_one_instant() as now:
            when = self.random.choice(
                [None, None, None, "now", "instant", "instant", "instant", "next_period"]
            )
            listed, products = self.draw_list(subscription, now, intervals_change=when is not None)
            fields, at = {"products": products, "apply_at": when}, max(now, subscription.starts_at)
            if when == "instant":
                at = self.draw_instant()
                fields["apply_at"] = self.written(at, subscription.zone)
            elif when == "next_period":
                if sorted(listed, key=repr) == sorted(subscription.terms_at(now), key=repr):
                    return
                at = subscription.next_period(listed, now)
            if not self.edit_at(subscription, fields, at, listed):
                return
            self.check_shown(subscription)
        for edge in (at, *subscription.pending(now)):
            on_marks = sum(each.aggregator == "marks" for each in subscription.terms_at(edge))
            if on_marks != 1:
                (self.with_both if on_marks else self.with_gaps).add(subscription.id)
        if self.chance(0.5):
            self.read_charges(subscription)

    def edit_credits(self):
        """An upgrade in mid-period, or a removal, which other edits seldom come by."""
        if not (subscription := self.pick(running=True)):
            return
        with self.at_one_instant() as now:
            listed = [each for each in subscription.terms_at(now) if each.product != CREDITS]
            old = next((each for each in subscription.terms_at(now) if each.product == CREDITS), None)
            if not (old and listed and self.chance(0.4)):
                count = old.credit_count + 25 if old else 10
                rates = {None: [{"type": "fee", "amount": 3330}]}
                terms = old or Terms(CREDITS, None, MONTH, rates)
                listed.append(replace(terms, rates=rates, edition=None, credit_count=count))
            fields = {"products": list(map(self.product_fields, listed)), "apply_at": "now"}
            at = max(now, subscription.starts_at)
            if old and self.chance(0.3):  # from the period's start, so that a removal does not wait
                at = max(subscription.period(old.interval, at)[0], subscription.starts_at)
                fields["apply_at"] = text(at)
            if self.edit_at(subscription, fields, at, listed):
                self.check_shown(subscription)

    def edit_at(self, subscription, fields, at, listed):
        now, when, edited = self.clock.now(), fields["apply_at"], replace(subscription)
        is_allowed = not when or subscription.closed_until() <= at < subscription.cancel_at
        if not when:
            metered = [name for name, each in self.biller.definitions.items() if not each.licensed]
            edited.change_now(listed, now, metered)
        elif is_allowed:
            edited.change_at(at, listed, now, keeps_pending=when == "now")
        is_allowed &= all(map(edited.terms_at, edited.scheduled))
        self.request("PUT", f"/v2/subscriptions/{subscription.id}", fields, 200 if is_allowed else 400)
        had_pending = bool(subscription.pending(now))
        states = {
            "edit now": not when,
            "edit next period": when == "next_period",
            "edit ahead" if at > now else "edit in the past": when and at != now,
            "pending change replaced": had_pending and when not in (None, "now"),
            "pending change kept": had_pending and not when and edited.pending(now),
            "credits kept": not had_pending and not when and edited.pending(now),
        }
        self.reached.update(
            [name for name, holds in states.items() if holds] if is_allowed else ["edit refused"]
        )
        if is_allowed:
            subscription.spans, subscription.scheduled = edited.spans, edited.scheduled
        return is_allowed

    def drop_pending_change(self):
        with self.at_one_instant() as now:
            for subscription in self.live():
                if subscription.pending(now) and now < subscription.cancel_at:
                    self.request("PUT", f"/v2/subscriptions/{subscription.id}", {"pending_change": None})
                    subscription.spans, subscription.scheduled = subscription.as_at(now).spans, []
                    self.reached["pending change dropped"] += 1
                    self.check_shown(subscription)

    def cancel(self, subscription=None, ahead=False):
        if not (subscription := subscription or self.pick(running=True)):
            return
        with self.at_one_instant() as now:
            fields, at = {"pro_rata": self.chance(0.5)}, now
            if ahead or self.chance(0.6):
                at = max(now + 20 * DAY if ahead else self.draw_instant(), subscription.starts_at)
                fields["cancel_at"] = self.written(at, subscription.zone)
            elif self.chance(0.6) and subscription.starts_at <= now:
                fields["cancellation_strategy"] = "end_of_period"
                at = max(subscription.period(each.interval, now)[1] for each in subscription.terms_at(now))
            self.request("POST", f"/v1/subscriptions/{subscription.id}/cancel", fields)
            subscription.cancel_at, subscription.pro_rata = at, fields["pro_rata"]
            self.check_shown(subscription)

    def move_end(self):
        subscription = self.pick(running=self.chance(0.8))
        if not subscription:
            return
        if subscription.cancel_at == NEVER and self.chance(0.6):
            self.cancel(subscription, ahead=True)
        ending = subscription.cancel_at != NEVER
        with self.at_one_instant() as now:
            status, path = 200 if now < subscription.cancel_at else 409, f"subscriptions/{subscription.id}"
            at = max(self.draw_instant(), subscription.starts_at) if self.chance(0.5) or not ending else NEVER
            if at == subscription.cancel_at:
                return
            if at != NEVER:
                self.request("PUT", f"/v2/{path}", {"cancel_at": self.written(at, subscription.zone)}, status)
            elif self.chance(0.5):
                self.request("PUT", f"/v2/{path}", {"cancel_at": None}, status)
            else:
                self.request("POST", f"/v1/{path}/reinstate", None, status)
            if status == 200:
                subscription.cancel_at = at
                subscription.pro_rata &= at != NEVER
                self.reached["reinstated"] += at == NEVER
                self.check_shown(subscription)

    def delete_subscription(self):
        if len(self.live()) > 1:
            subscription = self.pick()
            with self.at_one_instant() as now:
                self.keep_drops(subscription.customer, now)
                subscription.deleted = now
                self.request("DELETE", f"/v2/subscriptions/{subscription.id}", None, 204)
            self.reached["deleted with statements"] += bool(subscription.closed)

    # The catalogue

    def change_catalogue(self):
        name = self.random.choice(list(PRODUCTS))
        fields = {"price_configurations": self.draw_catalogue(name)}
        self.request("PUT", f"/v1/products/{self.ids[name]}", fields)

    def change_aggregator(self, names=("calls", "seats")):
        name = self.random.choice(names)
        licensed = self.biller.definitions[name].licensed
        self.biller.definitions[name] = choices.definition(self.random, licensed)
        fields = choices.aggregator_fields(self.biller.definitions[name])
        self.request("PUT", f"/v1/aggregators/{self.ids[name]}", fields)

    def change_tax(self):
        customer = self.biller.customers["acme"]
        customer.tax_rate, customer.exempt = self.random.choice(choices.TAX_RATES), self.chance(0.2)
        fields = {
            self.random.choice(["tax_rate_custom", "vat_rate_custom"]): customer.tax_rate,
            "taxability": "exempt" if customer.exempt else None,
        }
        self.request("PUT", "/v1/customers/acme", fields)

    def change_names(self):
        """The name `old` is given up by whoever has it, or else taken."""
        holders = [name for name, each in self.biller.customers.items() if "old" in each.names]
        name = holders[0] if holders else self.random.choice(["acme", "acme", "globex"])
        previous = [] if holders else ["old"]
        self.request("PUT", f"/v1/customers/{name}", {"previous_external_ids": previous})
        self.biller.customers[name].names[2:] = previous
        self.moved |= set(RECORDS["call"]) if holders else set()
        self.reached["name joined"] += not holders

    # Closing

    def close(self):
        if not (subscription := self.pick()):
            return
        self.prepare_to_close()
        if self.chance(0.25):
            with self.crashing("closing", 60), self.at_one_instant():
                self.note("close", subscription.id)
                self.api.raw("POST", f"/v1/subscriptions/{subscription.id}/close")
            self.enter_new_statements()
        until = self.draw_instant() if self.chance(0.25) else None
        self.close_until(subscription, until, waive=self.chance(0.2), previews=self.chance(0.3))

    def add_one_off(self, subscription=None, amount=None):
        if subscription := subscription or self.pick():
            fields = {
                "amount_excluding_tax": amount or self.random.choice([-333, 333, 50]),
                "description": "Other",
            }
            made = self.request("POST", f"/v1/subscriptions/{subscription.id}/adjustments", fields, 201)
            subscription.one_offs.append((made["id"], made["amount_excluding_tax"]))

    def close_until(self, subscription, until=None, waive=False, previews=False):
        fields = {} if until is None else {"until": self.written(until, subscription.zone)}
        fields["waive_adjustments"], path = waive, f"/v1/subscriptions/{subscription.id}"
        with self.at_one_instant() as now:
            shown = previews and self.api.get(f"{path}/upcoming-statements", **fields)
            reply = self.request("POST", f"{path}/close", fields)
        if shown and not self.in_stream:
            assert unnamed(shown["statements"]) == unnamed(reply["statements"]), "preview"
            self.reached["preview"] += len(shown["statements"])
        self.books.waiving = waive
        for statement in reply["statements"]:
            self.books.enter(subscription, statement)
        assert not reply["has_more"]
        assert not self.biller.unclosed(subscription, min(now, until or now)), "a period was left open"
        self.books.check_adds_up(subscription, now)
        self.books.note_recount(subscription, now)
        self.books.waiving = False

    def close_in_a_race(self):
        """Something else happens between two of the schedule's storage calls."""
        self.pass_time()
        self.prepare_to_close()
        self.hand_over_time()
        other = self.random.choice([self.send_and_deliver, self.change_newest, self.close_any])

        failures = []

        def interfere():
            # A half-shown statement cannot be entered yet, and its commit could not end meanwhile.
            if (is_busy := self.stack.store.inner.is_busy) and other != self.send_and_deliver:
                return self.stack.hook.after_calls(0, interfere)
            self.note("meanwhile")
            if not is_busy:
                self.enter_new_statements()
            try:
                other()
            except AssertionError as error:  # the schedule would log it, and go on
                failures.append(error)
            self.reached["race in closing"] += 1
            return None

        self.note("the schedule runs in a race")
        self.stack.hook.after_calls(self.random.randint(0, 50), interfere)
        with self.at_one_instant(), self.noting_commits():
            self.stack.run_schedules()
        self.stack.hook.before = None
        for error in failures:
            raise error
        self.enter_new_statements(exact=other != self.send_and_deliver, has_rival=other == self.close_any)
        self.hand_over_time()

    def send_and_deliver(self):
        self.send_batch()
        self.catch_up()

    def change_newest(self):
        """Were it an older one, a newer one's statement would be right both with and without the change."""
        if self.clock.time < (newest := self.live()[-1]).cancel_at:
            self.random.choice([self.edit, self.cancel])(newest)
            self.stack.drain("backfill")  # the schedule rightly refuses while a price group is being built

    def close_any(self):
        self.close_until(self.pick())

    def run_schedule(self):
        self.prepare_to_close()
        self.hand_over_time()
        self.note("the schedule runs")
        if self.chance(0.3):
            with self.crashing("closing", 100), self.at_one_instant():
                self.stack.run_schedules()
        with self.at_one_instant() as now:
            self.stack.run_schedules()
        self.check_timing(self.enter_new_statements(), now)

    def check_timing(self, made, now):
        for subscription, statement in made:
            if statement["lines"]:
                assert max(instant(statement["period_end"]), subscription.created_at) + CLOSE_AFTER <= now
                self.reached["closed by the schedule"] += 1
        for subscription in self.live():
            if subscription.created_at + CLOSE_AFTER < now:
                assert not self.biller.unclosed(subscription, now - CLOSE_AFTER - 1), "the schedule stalls"

    def hand_over_time(self):
        """Closed time can change hands without a statement, so the biller could not tell in which run."""
        while waiting := [
            each for each in self.live() if self.biller.time_changes_hands(each, self.clock.time)
        ]:
            self.close_until(waiting[0])
            self.reached["time changed hands"] += 1

    def prepare_to_close(self):
        """Events may stay in the stream: they come as adjustments."""
        if self.chance(0.8):
            self.catch_up()
        self.stack.drain("backfill")

    def enter_new_statements(self, exact=True, has_rival=False):
        known, listed = {each["id"]: each for each in self.books.statements}, self.list_statements()
        assert {each["id"]: each for each in listed if each["id"] in known} == known, "a statement changed"
        subscriptions = {each.id: each for each in self.biller.subscriptions}
        new = [(subscriptions[each["subscription_id"]], each) for each in listed if each["id"] not in known]
        new.sort(key=lambda each: (self.committed.get(each[1]["id"], 0), each[1]["number"]))
        for subscription, statement in new:
            # No minimum is due for time that another has billed, and which of them closed first is not known.
            rivals = {each.id for each, _ in new if each.customer == subscription.customer}
            is_contested = (has_rival or len(rivals) > 1) and self.overlaps(subscription)
            self.books.enter(subscription, statement, exact and not is_contested)
        return new

    def overlaps(self, subscription):
        return any(
            piece.terms.aggregator != "seats"
            and self.biller.own_time(subscription, piece) != [(piece.start, subscription.end_of(piece))]
            for piece in subscription.pieces(self.clock.time)
        )

    def list_statements(self):
        pages = [self.api.get("/v1/statements", take=100)]
        while cursor := pages[-1]["next_cursor"]:
            pages.append(self.api.get("/v1/statements", take=100, cursor=cursor))
        return [each for page in pages for each in page["data"]]

    # Reads

    def read_charges(self, subscription=None):
        if not (subscription := subscription or self.pick()):
            return
        with self.at_one_instant() as now:
            at = now if self.chance(0.4) else self.draw_instant()
            self.note("charges of", subscription.id, "at", text(at))
            charges = self.api.charges(subscription.id, self.written(at, subscription.zone))
        if not self.in_stream:
            self.books.check_charges(subscription, charges, at, now)

    def read_level(self):
        self.catch_up()
        definition, customer = (
            self.biller.definitions["seats"],
            self.random.choice(["acme", "acme", "globex"]),
        )
        start, end = sorted([self.draw_instant(), self.draw_instant()])
        if definition.operation in ("count", "sum", "unique_count") and start < end:
            self.note("level of", customer, text(start), text(end))
            found = self.api.usage(self.ids["seats"], customer, start_date=text(start), end_date=text(end))
            for name, expected in self.biller.level(customer, definition, start, end).items():
                assert abs(Fraction(found["level"][name]) - expected) < TOLERANCE, f"level: {name}"

    def read_breakdown(self):
        """Twice, so that the second read meets what the first has saved."""
        self.check_breakdown()
        self.send_batch()
        self.check_breakdown()

    def check_breakdown(self):
        self.catch_up()
        definition, names = self.biller.definitions["calls"], self.biller.customers["acme"].names
        regions = defaultdict(list)
        for each in self.biller.usage.current(definition, names):
            regions[each.properties["region"]].append(each)
        groups = self.api.usage(self.ids["calls"], path="/breakdown", by="region")["data"]
        found = {each["key"]["region"]: Fraction(each["total"]) for each in groups}
        assert found.keys() == regions.keys(), "breakdown"
        for region, versions in regions.items():
            exact = definition.total(versions)
            assert found[region] == exact or (
                _never_ends(exact) and abs(found[region] - exact) < TOLERANCE
            ), "breakdown"

    def check_shown(self, subscription):
        with self.at_one_instant() as now:
            shown = self.api.get(f"/v2/subscriptions/{subscription.id}")
        assert (instant(shown["cancel_at"]) if shown["cancel_at"] else NEVER) == subscription.cancel_at
        if now < subscription.cancel_at:
            held = sorted(each.product for each in subscription.terms_at(now))
            assert sorted(self.books.products[each["id"]] for each in shown["products"]) == held
            ahead = filter(None, [shown["pending_change"], *shown["later_changes"]])
            assert [instant(each["apply_at"]) for each in ahead] == self.ahead(subscription, now), (
                "pending change"
            )
        return shown

    def ahead(self, subscription, now):
        return subscription.pending(now)

    # The end

    def finish(self):
        """End every subscription, let the schedule settle the books, and assert the three claims."""
        self.catch_up()
        self.stack.drain()
        for customer in self.biller.customers:
            self.read_balance(customer)
        with self.at_one_instant() as now:
            for subscription in self.live():
                if now < subscription.cancel_at:
                    subscription.cancel_at, subscription.pro_rata = now, False
                    self.request("POST", f"/v1/subscriptions/{subscription.id}/cancel", {"pro_rata": False})
        for _ in range(2):
            self.clock.time += CLOSE_AFTER + HOUR
            self.run_schedule()
        for subscription in self.live():
            self.books.check_adds_up(subscription, self.clock.time)
            assert self.api.close(subscription.id) == []
        assert self.enter_new_statements() == []
        for subscription in self.live():  # its statement carries the differences that come to nothing
            self.add_one_off(subscription, 1)
            self.close_until(subscription)
        for customer in self.biller.customers:
            self.check_billed_once(customer)
        assert audit(self.stack) == []

    def check_billed_once(self, customer):
        product_ids = [self.ids["marks 1"], self.ids["marks 2"]]
        versions = self.biller.usage.current(MARKS, self.biller.customers[customer].names)
        records = {each.record_id: each.at for each in versions}
        statements, frozen, covered = [], [], set()
        for each in self.biller.subscriptions:
            if each.customer != customer:
                continue
            statements += self.books.of(each)
            if each.deleted or self.biller.adjustable(each, self.clock.time) != each.closed:
                frozen += self.books.of(each)
                continue
            if each.id not in self.with_gaps:
                covered |= {name for name, at in records.items() if each.starts_at <= at < each.cancel_at}
            if each.id not in self.with_both:
                once.check_swaps_bill_once(self.books.of(each), product_ids)
        once.check_billed_once(statements, frozen, product_ids, records, covered, self.moved)
        self.reached["record must be billed"] += len(covered)


def _never_ends(number):
    return 10**20 % number.denominator != 0
