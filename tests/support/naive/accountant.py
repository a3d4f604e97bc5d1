"""Works every amount out again from a statement's JSON alone, as the manual says how."""

from fractions import Fraction

from tests.support.naive.prices import rounded, tax
from tests.support.naive.times import instant

CLOSE = Fraction(1, 10**9)
"""Amounts are shown to 12 places, and an average to 38 digits."""


def check_statement(statement):
    """Charges will do too, given their `tax_rate`."""
    lines, adjustments = statement["lines"], statement.get("adjustments", [])
    for line in lines:
        check_line(line, lines, statement.get("period_end"))
    for each in adjustments:
        check_adjustment(each)
    billed, own = [each for each in adjustments if not each["waived"]], _sum(lines)
    amount = own + _sum(billed)
    taxes = tax(own, statement["tax_rate"] or 0) + sum(each["tax_amount"] for each in billed)
    totals = [statement[name] for name in ("amount_excluding_tax", "tax_amount", "total_amount")]
    assert totals == [amount, taxes, amount + taxes], "accountant: totals"


def check_adjustment(adjustment):
    amount, before, rate = (
        adjustment[name] or 0 for name in ("amount_excluding_tax", "taxed_before", "tax_rate")
    )
    assert adjustment["tax_amount"] == tax(before + amount, rate) - tax(before, rate), "accountant: tax"
    if adjustment["type"] not in ("one_off", "waived_before"):
        if recount := adjustment["recount"]:
            check_line(recount, None)
        assert amount == _sum([recount] if recount else []) - adjustment["billed_before"], (
            "accountant: adjustment"
        )


def check_line(line, lines, billed_at=None):
    """A line for a bound or a discount is checked against the other `lines`, where those are given."""
    exact = Fraction(line["amount_exact"])
    assert line["amount_excluding_tax"] in {rounded(exact + each) for each in (-CLOSE, CLOSE)}, (
        "accountant: rounding"
    )
    if line["type"] == "discount":
        _check_discount(line, lines if billed_at else None, billed_at)
    elif line["type"] in ("minimum_invoice_fee", "commitment"):
        least = rounded(sum(Fraction(each["value"]) * Fraction(each["weight"]) for each in line["bounds"]))
        assert 0 < exact == least - line["base_amount"], f"accountant: shortfall in {line}"
    else:
        _check_product(line, lines, exact)


def _check_discount(line, lines, billed_at):
    """Without the other lines, what is left of them is not known, and it may be the least."""
    base, taken = Fraction(line["base_amount"]), -line["amount_excluding_tax"]
    limits = [base, Fraction(line["discount_amount"] or base * Fraction(line["discount_percent"]) / 100)]
    if lines:
        start, end = instant(line["period_start"]), instant(line["period_end"])
        above = [each for each in lines[: lines.index(line)] if start <= _counted_at(each, billed_at) < end]
        limits += [_sum(above), _sum(lines[: lines.index(line)])]
        assert base < sum(max(each["amount_excluding_tax"], 0) for each in above) + CLOSE, "accountant: base"
        assert taken >= rounded(min(limits) - CLOSE), f"accountant: too small a discount in {line}"
    assert 0 < taken <= rounded(min(limits) + CLOSE), f"accountant: too large a discount in {line}"


def _counted_at(line, billed_at):
    if not line["product_id"]:
        return instant(line["period_start"])
    return instant(billed_at) - (not line["in_advance"])


def _check_product(line, lines, exact):
    if line["parts"]:
        _same(
            exact,
            sum(Fraction(each["factor"]) * Fraction(each["amount_exact"]) for each in line["parts"]),
            line,
        )
    if not line["adjustment"]:
        for each in line["parts"] or [line]:
            _same(Fraction(each["amount_exact"]), _limit(each, sum(map(_tier, each["tiers"]))), line)
            if "factor" not in each or each["usage"] != "nothing":
                _check_quantities(each, line)
    elif lines and line["type"] != "not_below_zero":
        piece = (line["product_id"], line["period_start"])
        rates = [
            each
            for each in lines
            if (each["product_id"], each["period_start"]) == piece and not each["adjustment"]
        ]
        for part in line["parts"]:
            alike = (one for each in rates for one in each["parts"] if one["usage"] == part["usage"])
            others = sum(rounded(Fraction(each["amount_exact"])) for each in alike)
            _same(Fraction(part["amount_exact"]), rounded(_limit(part, None)) - others, line)
        if not line["parts"]:
            _same(exact, rounded(_limit(line, None)) - _sum(rates), line)


def _tier(tier):
    price = tier["price"]
    each = Fraction(price.get("percentage", 0)) / 100 + Fraction(price.get("amount", 0)) / Fraction(
        price.get("unit_count", 1)
    )
    flat = Fraction(price["flat_amount"] or 0) * Fraction(tier["flat_share"])
    amount = (
        Fraction(tier["charged_quantity"]) * each + flat + Fraction(tier["event_fees"] or 0)
    ) * Fraction(tier["weight"])
    _same(Fraction(tier["amount_exact"]), amount, tier)
    return amount


def _check_quantities(part, line):
    if all(each["type"] != "min_committed_count" for each in part["bounds"]):
        _same(Fraction(part["quantity"]), sum(Fraction(each["quantity"]) for each in part["tiers"]), line)


def _limit(line, otherwise):
    bounds = [each for each in line["bounds"] if each["type"] != "min_committed_count"]
    return Fraction(bounds[0]["value"]) * Fraction(bounds[0]["weight"]) if bounds else otherwise


def _sum(rows):
    return sum(each["amount_excluding_tax"] for each in rows)


def _same(shown, worked_out, where):
    assert abs(shown - worked_out) < CLOSE, (
        f"accountant: {float(shown)} is not {float(worked_out)} in {where}"
    )
