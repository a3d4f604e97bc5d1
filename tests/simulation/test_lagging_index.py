from collections import Counter

from meterline.base.clock import SECOND
from tests.simulation.cloud import Cloud, run_deliveries_as_actors
from tests.support.client import event


def test_a_new_threshold_is_announced_for_a_customer_that_the_index_does_not_show_yet(monkeypatch):
    cloud = Cloud(0, Counter())
    cloud.faults.end()
    run_deliveries_as_actors(monkeypatch, cloud.scheduler)
    monkeypatch.setattr(cloud.service.tables["usage"], "_index_lag", lambda: 3 * SECOND)

    def run():
        cloud.api.listen()
        cloud.api.send(event("a", "2025-06-10", v=7))
        cloud.drain()
        cloud.api.aggregator(thresholds=[{"threshold_value": 5}])
        cloud.drain()

    cloud.scheduler.run(run)
    assert [each["total"] for each in cloud.sender.data()] == [7]
