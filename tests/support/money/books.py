"""Compares what the API answers with the naive biller, and enters statements in the biller's books."""

from collections import Counter
from fractions import Fraction

from tests.support.naive import accountant, prices
from tests.support.naive.biller import Closed
from tests.support.naive.times import DAY, instant, text, within

TOLERANCE = Fraction(1, 10**9)
"""For quantities alone: an average level has no end to its digits."""


def assert_same(found, expected, what):
    """Both are quantity and amount by line. A line that is missing is one of zeros."""
    for line in {*found, *expected}:
        (quantity, amount), right = found.get(line, (0, 0)), expected.get(line, (0, 0))
        same = abs(quantity - right[0]) < TOLERANCE and amount == right[1]
        assert same, f"{what}: {line} is {float(quantity), amount}, not {float(right[0]), right[1]}"


class Books:
    def __init__(self, biller, products, reached):
        self.biller = biller
        self.products = products
        """Their names, by id."""
        self.reached = reached
        self.statements = []
        self.waiving = False

    def of(self, subscription):
        return [each for each in self.statements if each["subscription_id"] == subscription.id]

    def check_charges(self, subscription, charges, at, now):
        biller = self.biller.as_at(max(at, now))
        subscription = next(each for each in biller.subscriptions if each.id == subscription.id)
        pieces = biller.charged_pieces(subscription, at)
        self._check_pieces(biller, subscription, charges["lines"], pieces)
        expected = biller.lines(subscription, pieces, biller.definitions, now)
        assert_same(self._figures(charges["lines"]), expected, "charges")
        amount = sum(amount for _, amount in expected.values())
        tax = prices.tax(amount, self.biller.customers[subscription.customer].rate())
        self._check_totals(charges, amount, tax)
        closed = {
            (one.terms.product, one.start): each.id for each in subscription.closed for one in each.pieces
        }
        for line in charges["lines"]:
            assert line["statement_id"] == closed.get(self.key(line)[:2])

    def enter(self, subscription, statement, exact=True):
        """Unless `exact`, usage changed while it was made, and a later statement may have to put it right."""
        now = instant(statement["closed_at"])
        assert statement["number"] == len(self.of(subscription)) + 1
        accountant.check_statement(statement)
        amount = self._enter_one_offs(subscription, statement)
        tax = prices.tax(amount, self.biller.customers[subscription.customer].rate())
        changes = self._enter_adjustments(subscription, statement, now, exact)
        waives = any(each["waived"] and each["amount_excluding_tax"] for each in statement["adjustments"])
        is_something = statement["lines"] or amount or waives or any(net for net, _, _ in changes)
        assert is_something, "a statement of nothing"
        amount += sum(paid for _, paid, _ in changes)
        tax += sum(its_tax for _, _, its_tax in changes)
        if statement["lines"]:
            closed = self._enter_lines(subscription, statement, now, exact)
            amount += closed.paid
            tax += _tax(closed)
        else:
            self.reached["adjustments alone"] += 1
        self._check_totals(statement, amount, tax)
        self.statements.append(statement)

    def note_recount(self, subscription, now):
        for closed in self.biller.adjustable(subscription, now):
            closed.time = self.biller.time_to_bill(subscription, closed)

    def check_adds_up(self, subscription, now):
        """Differences that come to nothing may wait."""
        nets = Counter()
        for (statement, _), (_, amount) in self.biller.differences(subscription, now).items():
            nets[statement] += amount
        assert not any(nets.values()), f"left to adjust: {nets}"
        assert not sum(amount for _, amount in subscription.one_offs), "left to adjust: one-offs"

    def _enter_one_offs(self, subscription, statement):
        """Returns their sum."""
        rows = [each for each in statement["adjustments"] if each["type"] == "one_off"]
        found = [(each["id"], each["amount_excluding_tax"]) for each in rows]
        assert found == subscription.one_offs, "one-offs"
        subscription.one_offs = []
        self.reached["one-off"] += len(found)
        return sum(amount for _, amount in found)

    def is_waived(self, closed, in_advance):
        return self.waiving

    def _enter_adjustments(self, subscription, statement, now, exact):
        """Returns for each closed period how it differs, what of that is paid, and the tax."""
        rows = {each.id: [] for each in subscription.closed}
        for each in (each for each in statement["adjustments"] if each["type"] != "one_off"):
            rows[each["statement_id"]].append(each)
        figures = {
            name: self._figures([each for each in own if each["type"] != "waived_before"])
            for name, own in rows.items()
        }
        if exact:
            found = {(name, line): each for name, own in figures.items() for line, each in own.items()}
            assert_same(found, self.biller.differences(subscription, now), "adjustments")
        self.note_recount(subscription, now)
        changes = []
        for closed in subscription.closed:
            billed, paid, tax = _amount(closed), closed.paid, _tax(closed)
            for line, (quantity, amount) in figures[closed.id].items():
                old = closed.billed.get(line, (0, 0))
                closed.billed[line] = (old[0] + quantity, old[1] + amount)
                self._note_adjustment(subscription, closed, line, amount)
            net = _amount(closed) - billed
            own = rows[closed.id]
            is_right = [each["waived"] == self.is_waived(closed, each["in_advance"]) for each in own]
            assert all(is_right), "adjustments: waived"
            for in_advance in (False, True):
                some = [
                    each
                    for each in own
                    if each["in_advance"] == in_advance and each["type"] != "waived_before"
                ]
                waived = sum(each["amount_excluding_tax"] for each in some if each["waived"])
                asked = sum(each["amount_excluding_tax"] for each in some) - waived
                used = min(
                    closed.forgiven[in_advance], max(-asked, 0)
                )  # a credit first uses up what was waived
                closed.paid += asked + used
                closed.forgiven[in_advance] += max(waived, 0) - used
            self.reached["waived"] += self.waiving and bool(net)
            changes.append((net, closed.paid - paid, _tax(closed) - tax))
        return changes

    def _enter_lines(self, subscription, statement, now, exact):
        unclosed = self.biller.unclosed(subscription, now)
        assert unclosed, "a statement with nothing due"
        end, rate = min(unclosed), self.biller.customers[subscription.customer].rate()
        assert (instant(statement["period_end"]), statement["tax_rate"] or 0) == (end, rate)
        closed = Closed(statement["id"], end, now, unclosed[end], dict(self.biller.definitions), rate)
        self._check_pieces(self.biller, subscription, statement["lines"], closed.pieces)
        closed.billed = self._figures(statement["lines"])
        closed.paid = _amount(closed)
        if exact:
            expected = self.biller.lines(subscription, closed.pieces, closed.definitions, now)
            assert_same(closed.billed, expected, "statement")
        closed.time = self.biller.time_to_bill(subscription, closed)
        subscription.closed.append(closed)
        self._note_lines(subscription, closed, statement)
        return closed

    def _check_pieces(self, biller, subscription, lines, pieces):
        found = {(*self.key(each)[:2], instant(each["period_end"])) for each in lines}
        expected = {(each.terms.product, each.start, subscription.end_of(each)): each for each in pieces}
        assert found == set(expected), (
            f"pieces: {_shown(found - set(expected))}, not {_shown(set(expected) - found)}"
        )
        seen = set()
        for line in lines:
            product, start, end = *self.key(line)[:2], instant(line["period_end"])
            if (product, start) in seen:
                assert line["billed_elsewhere"] == []
                continue
            seen.add((product, start))
            own = biller.own_time(subscription, expected[product, start, end])
            elsewhere = [
                (instant(each["period_start"]), instant(each["period_end"]))
                for each in line["billed_elsewhere"]
            ]
            shown = f"billed elsewhere: {product} has {line['billed_elsewhere']} beside {own}"
            assert sum(to - at for at, to in own + elsewhere) == end - start, shown
            assert not any(within(at, elsewhere) for at, _ in own), shown

    def _check_totals(self, reply, amount, tax):
        found = reply["amount_excluding_tax"], reply["tax_amount"], reply["total_amount"]
        assert found == (amount, tax, amount + tax), f"totals: {found}, not {amount} and {tax}"

    def key(self, line):
        group = line["price_group"]["name"] if line["price_group"] else line["adjustment"]
        return self.products[line["product_id"]], instant(line["period_start"]), group

    def _figures(self, lines):
        found = {self.key(each): (Fraction(each["quantity"]), each["amount_excluding_tax"]) for each in lines}
        assert len(found) == len(lines), "a line is there twice"
        return found

    def _note_adjustment(self, subscription, closed, line, amount):
        terms = next(each.terms for each in closed.pieces if (each.terms.product, each.start) == line[:2])
        aggregator = terms.aggregator
        states = {
            "credit": amount < 0,
            "adjusted seats": aggregator == "seats",
            "adjusted at old prices": terms not in subscription.terms_at(subscription.closed_until()),
            "adjusted at an old tax rate": closed.tax_rate
            != self.biller.customers[subscription.customer].rate(),
            "adjusted by an old definition": (
                closed.definitions.get(aggregator) != self.biller.definitions.get(aggregator)
            ),
            "cancelled in a closed period": subscription.cancel_at < closed.period_end,
        }
        self.reached.update(Counter(states))

    def _note_lines(self, subscription, closed, statement):
        for piece in closed.pieces:
            name = piece.terms.product
            used = any(line[0] == name and quantity for line, (quantity, _) in closed.billed.items())
            operation = piece.terms.aggregator and closed.definitions[piece.terms.aggregator].operation
            states = {
                f"seats by {piece.terms.calculation_method}": used and piece.terms.aggregator == "seats",
                "price groups": used and len(piece.terms.rates) > 1,
                "cut period": (piece.start, piece.end) != piece.period,
                "short calendar period": piece.period[0] < subscription.starts_at,
                "pro rata end": subscription.pro_rata and subscription.cancel_at < piece.end,
                f"{operation} billed": used,
                "bps": used and any(each[0]["type"] == "bps" for each in piece.terms.rates.values()),
                "clock change": (piece.period[1] - piece.period[0]) % DAY != 0,
            }
            self.reached.update(Counter(states))
        self.reached["billed elsewhere"] += any(each["billed_elsewhere"] for each in statement["lines"])
        self.reached["shared period"] += any(len(each["parts"]) > 1 for each in statement["lines"])
        self.reached["line for a bound"] += any(each["adjustment"] for each in statement["lines"])


def _amount(closed):
    return sum(amount for _, amount in closed.billed.values())


def _tax(closed):
    return prices.tax(closed.paid, closed.tax_rate)


def _shown(pieces):
    return [(product, text(start), text(end)) for product, start, end in sorted(pieces)]
