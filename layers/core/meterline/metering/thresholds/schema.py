"""What is said of a crossing."""

from meterline.base.values.fields import Model, Timestamp, Total
from meterline.metering.aggregators import Threshold


class ThresholdCrossed(Model):
    aggregator_id: str
    customer_id: str
    external_id: str | None
    threshold: Threshold
    total: Total | None
    """Null for a unique count that is past its limit."""
    period_start: Timestamp
    period_end: Timestamp
