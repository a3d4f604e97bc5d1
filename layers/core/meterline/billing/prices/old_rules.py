"""What release 0.2.0 closed is recounted by its rules, so that an upgrade alone adjusts nothing. Pure.

All the rules that have changed concern a product with an aggregator. So a statement of that release has its
aggregators in this form, and whatever has changed asks `has_old_rules`.
"""

from fractions import Fraction

from meterline.metering.aggregators import Aggregator, Slice
from meterline.metering.meters import Meter, State, folds

RULES = 2
"""Stored with each statement. Those of 0.2.0 have none, which is read as 1."""


class OldAggregator(Aggregator):
    def meter_of(self, part: Slice) -> Meter:
        meter = super().meter_of(part)
        return meter.model_copy(update={"corrected": False}) if meter.corrected else meter

    def quantity(self, meter: Meter, state: State) -> Fraction:
        rounded = Fraction(folds.result(meter.operation, state))
        return rounded if self.allow_negative_values else max(rounded, Fraction(0))


def has_old_rules(aggregator: Aggregator | None) -> bool:
    return isinstance(aggregator, OldAggregator)
