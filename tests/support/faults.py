"""A boto3 client that fails the ways DynamoDB does."""

import random
import threading
from collections import Counter

from botocore.exceptions import ClientError, ReadTimeoutError

from meterline.base.clock import SECOND

WRITES = {"put_item", "update_item", "delete_item", "transact_write_items"}


def aws_error(code, status=400, **more):
    return ClientError(
        {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}, **more}, "Call"
    )


def cancelled(reason):
    return aws_error("TransactionCanceledException", CancellationReasons=[{"Code": "None"}, {"Code": reason}])


def throttling(operation, _, __):
    transaction = operation == "transact_write_items"
    raise cancelled("ThrottlingError") if transaction else aws_error("ProvisionedThroughputExceededException")


def conflict(operation, call, parameters):
    if operation not in WRITES:
        return call(**parameters)
    transaction = operation == "transact_write_items"
    raise cancelled("TransactionConflict") if transaction else aws_error("TransactionConflictException")


def server_error(*_):
    raise aws_error("InternalServerError", 500)


def unprocessed_keys(operation, call, parameters):
    if operation != "batch_get_item":
        return call(**parameters)
    served, left = {}, {}
    for table, wanted in parameters["RequestItems"].items():
        served[table] = {**wanted, "Keys": wanted["Keys"][:1]}
        if rest := wanted["Keys"][1:]:
            left[table] = {"Keys": rest}
    return {**call(RequestItems=served), "UnprocessedKeys": left}


def lost_reply(_, call, parameters):
    call(**parameters)
    raise ReadTimeoutError(endpoint_url="moto")


class TableWithCapacity:
    """A client of an empty table, which throttles writes beyond its units for each second of the clock."""

    def __init__(self, clock, units_a_second):
        self._clock = clock
        self._capacity = units_a_second
        self._spent = Counter()
        self.written, self.throttled = 0, 0

    def batch_get_item(self, **_):
        return {"Responses": {}}

    def transact_write_items(self, **parameters):
        second, items = self._clock.now() // SECOND, len(parameters["TransactItems"])
        if self._spent[second] + 2 * items > self._capacity:
            self.throttled += 1
            raise cancelled("ThrottlingError")
        self._spent[second] += 2 * items
        self.written += items
        return {}


def until(clock, end, fault):
    """A fault that is over at the time `end`."""
    return lambda operation, call, parameters: (
        fault(operation, call, parameters) if clock.now() < end else call(**parameters)
    )


class FaultyClient:
    """Also lets one call through at a time, which makes moto safe for threads."""

    def __init__(self, client):
        self._client = client
        self._lock = threading.Lock()
        self._dice = random.Random(3)
        self.fault, self.share, self.struck = None, 0.3, 0

    def __getattr__(self, operation):
        def call(**parameters):
            with self._lock:
                real = getattr(self._client, operation)
                if not self.fault or self._dice.random() >= self.share:
                    return real(**parameters)
                self.struck += 1
                return self.fault(operation, real, parameters)

        return call
