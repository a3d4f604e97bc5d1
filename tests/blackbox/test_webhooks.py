from standardwebhooks import Webhook

from tests.support.client import event, eventually, tiers
from tests.support.receiver import Receiver


def test_each_kind_of_message_arrives_signed(api):
    with Receiver() as receiver:
        verifier = Webhook(api.listen(receiver.url)["secret"])
        api.sell(tiers((None, 3)))
        path = f"/v1/aggregators/{api.get('/v1/aggregators')['data'][0]['id']}"
        api.put(path, {"name": "Jetons é", "thresholds": [{"threshold_value": 5}]})
        promised = api.post("/v1/events", event("a", v=7), with_price_calculation="true")["calculation_id"]
        eventually(lambda: len(receiver.requests), 3)
        messages = (verifier.verify(body, headers) for headers, body in receiver.requests)
        data = {each["event_type"]: each["data"] for each in messages}
        assert data["aggregator.updated"]["name"] == "Jetons é"
        assert data["aggregator.threshold_crossed"]["total"] == 7
        assert data["event.price_calculated"]["id"] == promised
        assert data["event.price_calculated"]["result"][0]["total_amount"] == 21
        eventually(lambda: [len(each["attempts"]) for each in api.messages()], [1, 1, 1])
        api.post(f"/v1/webhooks/messages/{api.messages()[0]['id']}/resend", status=202)
        eventually(lambda: len(receiver.requests), 4)


def test_a_workspace_can_refuse_personal_data(new_workspace):
    api = new_workspace("--personal-data", "reject")
    assert "record.to" in api.post("/v1/events", event("a", to="jo@example.com"), 400)["message"]
