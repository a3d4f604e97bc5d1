import threading

from standardwebhooks import Webhook

from tests.support.client import event, eventually
from tests.support.processes import Server
from tests.support.receiver import Receiver


def test_the_fourth_try_succeeds_with_the_same_id_across_a_restart(tmp_path):
    with Receiver(lambda handler: handler.reply(500 if len(receiver.requests) < 4 else 200)) as receiver:
        with Server(tmp_path) as server:
            secret = server.api.listen(receiver.url)["secret"]
            server.api.aggregator(thresholds=[{"threshold_value": 1}])
            server.api.send(event("a", v=1))
            eventually(lambda: [len(each["attempts"]) for each in server.api.messages()], [2])
        with Server(tmp_path) as server:
            eventually(lambda: server.api.messages()[0]["deliveries"][0]["status"], "succeeded")
            (message,) = server.api.messages()
    assert [each["status_code"] for each in message["attempts"]] == [500, 500, 500, 200]
    assert [headers["webhook-id"] for headers, _ in receiver.requests] == [message["id"]] * 4
    assert all(
        Webhook(secret).verify(body, headers)["data"]["total"] == 1 for headers, body in receiver.requests
    )


def test_an_endpoint_that_hangs_delays_neither_usage_nor_another_endpoint(tmp_path):
    released = threading.Event()
    with Receiver(lambda _: released.wait(60)) as dead, Receiver() as live, Server(tmp_path) as server:
        api = server.api
        for receiver in (dead, live):
            api.listen(receiver.url)
        total = api.aggregator(thresholds=[{"threshold_value": 1}])
        api.batch([event(n, customer=f"c{n}", v=1) for n in range(20)])
        eventually(lambda: len(live.requests), 20)
        api.send(event("later", v=5))
        eventually(lambda: (api.total(total), len(live.requests)), (5, 21))
        # All of that happened before the first request to the dead endpoint timed out.
        assert all(attempt["succeeded"] for each in api.messages() for attempt in each["attempts"])
        released.set()
