"""The books for statements that bill in advance, and that have overage, discounts and shortfalls."""

from collections import Counter
from copy import deepcopy

from tests.support.money.books import Books, assert_same
from tests.support.money.choices import CREDITS
from tests.support.naive import accountant, prices
from tests.support.naive.overall_lines import overall_lines, sold
from tests.support.naive.price_list_biller import PriceListClosed
from tests.support.naive.subscription import OVERAGE
from tests.support.naive.times import instant


class PriceListBooks(Books):
    def __init__(self, biller, products, reached, asked_until):
        """Given when a statement was made, `asked_until` gives the instant up to which closing was to go."""
        super().__init__(biller, products, reached)
        self.asked_until = asked_until

    def key(self, line):
        product, start, group = super().key(line)
        is_overage = product == CREDITS and line["type"] in (OVERAGE, "not_below_zero")
        return f"{product} {OVERAGE}" if is_overage else product, start, group

    def is_waived(self, closed, in_advance):
        return self.waiving and not (in_advance and closed.is_open)

    def check_charges(self, subscription, charges, at, now):
        biller, expected = self.biller.as_at(max(at, now)), {}
        subscription = next(each for each in biller.subscriptions if each.id == subscription.id)
        pieces, lines = biller.charged_pieces(subscription, at), _for_products(charges["lines"])
        self._check_pieces(biller, subscription, lines, pieces)
        for in_advance in (False, True):
            some = [each for each in pieces if each.terms.in_advance() == in_advance]
            expected |= biller.among_all(subscription, some, biller.definitions, now)
        assert_same(self._figures(lines), expected, "charges")
        accountant.check_statement({**charges, "tax_rate": biller.customers[subscription.customer].rate()})

    def enter(self, subscription, statement, exact=True):
        now, end = instant(statement["closed_at"]), instant(statement["period_end"])
        assert statement["number"] == len(self.of(subscription)) + 1
        assert (statement["tax_rate"] or 0) == self.biller.customers[subscription.customer].rate()
        accountant.check_statement(statement)
        self._enter_one_offs(subscription, statement)
        unclosed = self.biller.unclosed(subscription, now)
        is_due = end == min(unclosed, default=None) and (statement["lines"] or not any(unclosed[end]))
        assert is_due or not _for_products(statement["lines"]), f"a statement at none of {list(unclosed)}"
        subscription.as_of = max(subscription.as_of, end) if is_due else self._looked_at(subscription, now)
        for closed in subscription.closed:
            closed.pieces += self._joined(subscription, closed)
        adjustments = {"adjustments": _for_products(statement["adjustments"])}
        self._enter_adjustments(subscription, adjustments, now, exact)
        if is_due:
            self._enter_periods(subscription, statement, *unclosed[end], exact)
        for closed in subscription.closed:
            closed.is_open &= any(subscription.as_of < period[1] for _, period in closed.prepaid)
        self.statements.append(statement)
        expected = overall_lines(subscription, self._asked(subscription), subscription.as_of)
        _assert_same_amounts(self._overall(subscription), expected)
        self._check_what_is_paid(subscription)
        self._note(statement)

    def check_adds_up(self, subscription, now):
        """Differences may wait if they come to nothing, with the discounts and shortfalls that they move."""
        as_of, subscription.as_of = subscription.as_of, self._looked_at(subscription, now)
        asked, net = self._asked(subscription), 0
        closed = {each.id: each for each in subscription.closed}
        differences = self.biller.differences(subscription, now)
        for (name, line), (_, amount) in differences.items():
            pieces = closed[name].pieces + self._joined(subscription, closed[name])
            piece = next(each for each in pieces if (each.terms.product, each.start) == line[:2])
            product = piece.terms.product.removesuffix(f" {OVERAGE}")
            its_line = sold(
                subscription, product, piece.start, closed[name].period_end, piece.terms.in_advance()
            )
            asked[name][its_line] += 0 if self.is_waived(closed[name], piece.terms.in_advance()) else amount
            net += amount
        net += overall_lines(subscription, asked, subscription.as_of).total()
        assert net == self._overall(subscription).total(), (
            f"left to adjust: {net - self._overall(subscription).total()}"
        )
        subscription.as_of = as_of

    def check_whole_life(self, subscription, now):
        """After its end. This recount knows nothing of what was billed when."""
        if any(each.definitions != self.biller.definitions for each in subscription.closed):
            return
        if self.biller.adjustable(subscription, now) != subscription.closed or not subscription.adjusts:
            return
        expected, billed = Counter(), Counter()
        for in_advance in (False, True):
            pieces = [each for each in subscription.pieces(now) if each.terms.in_advance() == in_advance]
            lines = self.biller.among_all(subscription, pieces, self.biller.definitions, now)
            expected.update({line: amount for line, (_, amount) in lines.items()})
        for closed in subscription.closed:
            billed.update({line: amount for line, (_, amount) in closed.billed.items()})
        _assert_same_amounts(billed, expected, "whole life")
        self.reached["whole life recounted"] += 1

    def _looked_at(self, subscription, now):
        is_prepaid = any(each.is_open for each in subscription.closed)
        return max(subscription.as_of, self.asked_until(now)) if is_prepaid else subscription.as_of

    def _joined(self, subscription, closed):
        return [
            each for each in self.biller.prepaid_pieces(subscription, closed)[1] if each not in closed.pieces
        ]

    def _enter_periods(self, subscription, statement, ended, prepaid, exact):
        now, end = instant(statement["closed_at"]), instant(statement["period_end"])
        lines, definitions = _for_products(statement["lines"]), deepcopy(self.biller.definitions)
        closed = PriceListClosed(statement["id"], end, now, [], definitions, statement["tax_rate"] or 0)
        closed.ended, closed.prepaid = ended, prepaid
        closed.pieces = ended + self._joined(subscription, closed)
        found = {(*self.key(each)[:2], each["in_advance"]) for each in lines}
        expected = {(each.terms.product, each.start, each.terms.in_advance()) for each in closed.pieces}
        assert found == expected, f"pieces: {found - expected}, not {expected - found}"
        if exact:
            assert_same(self._figures(lines), self.biller.recount(subscription, closed, now), "statement")
        closed.billed = self._figures(lines)
        subscription.closed.append(closed)

    def _paid_rows(self, subscription):
        """Each with the statement whose period it is for."""
        for statement in self.of(subscription):
            yield from ((statement["id"], each) for each in statement["lines"])
            adjustments = (each for each in statement["adjustments"] if each["statement_id"])
            yield from ((each["statement_id"], each) for each in adjustments if not each["waived"])

    def _asked(self, subscription):
        """For products, by statement. Each of these amounts has been compared with the biller's."""
        billed_at = {each["id"]: instant(each["period_end"]) for each in self.of(subscription)}
        asked = {name: Counter() for name in billed_at}
        for name, row in self._paid_rows(subscription):
            if product := self.products.get(row["product_id"]):
                span = instant(row["period_start"]), billed_at[name]
                asked[name][sold(subscription, product, *span, row["in_advance"])] += row[
                    "amount_excluding_tax"
                ]
        return asked

    def _overall(self, subscription):
        found = Counter()
        for name, row in self._paid_rows(subscription):
            if not row["product_id"]:
                start = instant(row["period_start"])
                line = (
                    (name, start, row["product_name"]) if row["type"] == "discount" else (row["type"], start)
                )
                found[line] += row["amount_excluding_tax"]
        return found

    def _check_what_is_paid(self, subscription):
        """With its adjustments, a statement is not below zero, and is taxed as a whole at its own rate."""
        rows = list(self._paid_rows(subscription))
        for statement in self.of(subscription):
            own, rate = [row for name, row in rows if name == statement["id"]], statement["tax_rate"] or 0
            amount = sum(each["amount_excluding_tax"] for each in own)
            tax = prices.tax(sum(each["amount_excluding_tax"] for each in statement["lines"]), rate)
            tax += sum(each.get("tax_amount", 0) for each in own)
            assert amount >= 0, f"statement {statement['number']} is below zero"
            assert tax == prices.tax(amount, rate), f"tax of statement {statement['number']}"

    def _note(self, statement):
        for kind, rows in (("billed", statement["lines"]), ("adjusted", statement["adjustments"])):
            for row in (each for each in rows if each["amount_excluding_tax"]):
                self.reached[f"{row['type']} {kind}{' in advance' * row['in_advance']}"] += 1

    def _note_adjustment(self, subscription, closed, line, amount):
        self.reached["cancelled in a closed period"] += subscription.cancel_at < closed.period_end
        self.reached["adjusted against the setting"] += not subscription.adjusts


def _for_products(rows):
    return [each for each in rows if each["product_id"]]


def _assert_same_amounts(found, expected, what="overall"):
    wrong = {line: (found[line], expected[line]) for line in {*found, *expected}}
    wrong = {line: each for line, each in wrong.items() if each[0] != each[1]}
    assert not wrong, f"{what}: billed and expected are {wrong}"
