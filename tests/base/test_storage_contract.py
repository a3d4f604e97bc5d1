"""What both engines must do."""

import json

import pytest

from meterline.base.errors import Unavailable
from meterline.base.storage import (
    ABSENT,
    Check,
    Clause,
    ConditionFailed,
    Delete,
    Key,
    Put,
    Query,
    Table,
    Update,
    as_read,
    partition,
    wire,
)
from meterline.base.storage.items import parts_of

VALUES = {
    "empty": {"text": "", "integer": 0, "bytes": b""},
    "not ASCII": {"text": "é\0😀\u2028", "integer": -1, "bytes": bytes(range(256))},
    "like another kind": {"text": "QUJD", "digits": "12", "integer": 12, "bytes": b"QUJD"},
    "large": {"text": "é" * 60_000, "integer": 10**38 - 1, "bytes": bytes(range(256)) * 500},
}


@pytest.fixture
def store(engine):
    return engine.store


def key(sk, pk="p", table=Table.USAGE):
    return Key(table, pk, sk)


def test_an_item_comes_back_with_its_keys_and_format(store):
    store.write(Put(key("a"), {"text": "é\0😀", "number": -(2**62)}))
    assert store.get(key("a")) == {"pk": "p", "sk": "a", "format": 1, "text": "é\0😀", "number": -(2**62)}
    assert store.get(key("A")) is None
    assert store.get(key("a", table=Table.CONTROL)) is None


def test_bytes_come_back_as_bytes_and_text_that_looks_like_them_as_text(store):
    attributes = {"data": bytes(range(256)), "text": '": ["AAAA"]'}
    store.transact([Put(key("a"), attributes)])
    assert store.get(key("a")).items() >= attributes.items()
    assert store.query(Query(Table.USAGE, "p"), 1).items[0].items() >= attributes.items()


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
def test_every_read_gives_every_kind_of_value(store, values):
    store.write(Put(key("a"), {"ix": "i", **values}))
    store.transact([Put(key("b"), {"ix": "i", **values})])
    items = [{"pk": "p", "sk": sk, "format": 1, "ix": "i", **values} for sk in "ab"]
    assert [store.get(key(sk)) for sk in "ab"] == items
    assert store.get_many([key("a"), key("b")]) == {key("a"): items[0], key("b"): items[1]}
    assert list(store.items(Query(Table.USAGE, "p"), expect=1)) == items
    assert list(store.items(Query(Table.USAGE, "i", index=True), expect=1)) == items
    assert [item for page in store.pages(Table.USAGE, 1) for item in page] == items
    assert store.update(Update(key("a"), {"n": 1}, "revision")) == items[0]


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
def test_every_refusal_gives_every_kind_of_value(store, values):
    store.write(stored := Put(key("a"), values))
    for call, write in [
        (store.write, Put(key("a"), {}, ABSENT)),
        (store.write, Delete(key("a"), ABSENT)),
        (store.update, Update(key("a"), {"n": 1}, "revision", ABSENT)),
    ]:
        with pytest.raises(ConditionFailed) as failed:
            call(write)
        assert failed.value.current == stored.item
    with pytest.raises(ConditionFailed):
        store.transact([Put(key("b"), values), Put(key("a"), values, ABSENT)])


@pytest.mark.parametrize("values", VALUES.values(), ids=VALUES)
def test_stream_records_give_every_kind_of_value_in_json_as_lambda_does(engine, store, values):
    feed, item = engine.feed(Table.EVENTS, "test"), key("é😀", "\0", Table.EVENTS)
    first, second = (Put(item, {**values, "n": n}) for n in (1, 2))
    for write in (first, second, Delete(item)):
        store.write(write)
    images = [each["dynamodb"] for each in json.loads(json.dumps(feed.read(10)))]
    assert [[wire.decode(each.get(name, {})) for name in ("OldImage", "NewImage")] for each in images] == [
        [{}, first.item],
        [first.item, second.item],
        [second.item, {}],
    ]
    assert [wire.decode(each["Keys"]) for each in images] == [{"pk": item.pk, "sk": item.sk}] * 3


def test_get_many_spans_tables_and_takes_repeats_and_any_number_of_keys(store):
    stored = [key("0"), key("149"), key("0", table=Table.CONTROL)]
    store.transact([Put(each, {}) for each in stored])
    assert set(store.get_many([*stored, *(key(str(n)) for n in range(150))])) == set(stored)
    assert store.get_many([]) == {}


@pytest.mark.parametrize("descending", [False, True])
def test_a_query_pages_in_code_point_order(store, descending):
    names = ["a", "a\0", "a#", "b", "é", "\uffee", "😀"]
    store.transact([Put(key(name), {}) for name in names] + [Put(key("a", "other"), {})])

    def found(between):
        return [item["sk"] for item in store.items(Query(Table.USAGE, "p", between, descending), expect=1)]

    assert found(None) == sorted(names, reverse=descending)
    assert found(("a#", "é")) == sorted(["a#", "b", "é"], reverse=descending)
    assert found(("b", "a")) == []


@pytest.mark.parametrize("descending", [False, True])
def test_the_index_pages_through_equal_sort_keys(store, descending):
    store.transact([Put(key(sk, pk), {"ix": "i"}) for pk in "abc" for sk in "12"] + [Put(key("1", "d"), {})])
    found = list(store.items(Query(Table.USAGE, "i", ("1", "2"), descending, index=True), expect=1))
    assert [item["sk"] for item in found] == sorted("111222", reverse=descending)
    assert len({(item["pk"], item["sk"]) for item in found}) == 6


def test_a_scan_finds_every_item_once(store):
    store.transact([Put(key(sk, pk), {}) for pk in "abc" for sk in "123"])
    found = [item["pk"] + item["sk"] for page in store.pages(Table.USAGE, 2) for item in page]
    assert sorted(found) == [pk + sk for pk in "abc" for sk in "123"]


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        (ABSENT, False),
        (as_read("n", 5), True),
        (as_read("n", 6), False),
        (as_read("other", None), True),
        (((Clause("n", "<", 6),),), True),
        (((Clause("n", "<", 5),),), False),
        (((Clause("other", "<", 5),),), False),
        (((Clause("other", "<>", 5),),), True),
        (((Clause("n", "=", 5), Clause("s", "<>", "x")),), False),
        (((Clause("n", "=", 4), Clause("s", "=", "x")), (Clause("s", "=", "x"),)), True),
    ],
)
def test_conditions(store, condition, holds):
    store.write(Put(key("a"), {"n": 5, "s": "x"}))
    if holds:
        store.write(Delete(key("a"), condition))
    else:
        with pytest.raises(ConditionFailed) as failed:
            store.write(Delete(key("a"), condition))
        assert failed.value.current["n"] == 5
    assert (store.get(key("a")) is None) is holds


def test_an_update_counts_keeps_other_attributes_and_returns_the_old_item(store):
    assert store.update(Update(key("a"), {"x": 1}, "revision")) is None
    assert store.update(Update(key("a"), {"y": "2"}, "revision"))["revision"] == 1
    with pytest.raises(ConditionFailed) as failed:
        store.update(Update(key("a"), {"x": 9}, "revision", ABSENT))
    assert failed.value.current == {"pk": "p", "sk": "a", "format": 1, "x": 1, "y": "2", "revision": 2}


def test_a_failed_transaction_writes_nothing(engine, store):
    with pytest.raises(ConditionFailed):
        store.transact([Check(key("b"), as_read("n", 1)), Put(key("a"), {})])
    with pytest.raises(ConditionFailed):
        store.transact([Put(key("a"), {}), Check(key("b"), as_read("n", 1))])
    assert store.get(key("a")) is None


@pytest.mark.parametrize(
    "writes",
    [
        [Put(key(str(n)), {}) for n in range(101)],
        [Put(key("0"), {}), Delete(key("0"))],
        [Put(key("0"), {"text": "x" * 410 * 1024})],
    ],
    ids=["101 items", "an item twice", "410 KB"],
)
def test_dynamodbs_limits_hold(store, writes):
    with pytest.raises(Exception, match=r"(?i)transaction|item"):
        store.transact(writes)
    assert store.get(key("0")) is None


def test_sqlite_refuses_a_transaction_over_4_mb(sqlite):
    with pytest.raises(ValueError, match="4 MB"):
        sqlite.store.transact(
            [Put(key(str(n), table=Table.EVENTS), {"text": "x" * 300_000}) for n in range(15)]
        )
    assert sqlite.feed(Table.EVENTS, "test").read(10) == []


def test_the_feed_repeats_changes_until_they_are_acknowledged(engine, store):
    feed, item = engine.feed(Table.EVENTS, "test"), key("a", table=Table.EVENTS)
    store.write(Put(item, {"n": 1}))
    store.write(Put(item, {"n": 2}))
    first, second = feed.read(10)
    assert (first["eventName"], second["eventName"]) == ("INSERT", "MODIFY")
    assert [wire.decode(second["dynamodb"][image])["n"] for image in ("OldImage", "NewImage")] == [1, 2]
    feed.acknowledge([first])
    assert feed.read(10) == [second]


def test_no_call_starts_after_the_deadline(store):
    with pytest.raises(Unavailable):
        store.until(store.clock.now()).write(Put(key("a"), {}))
    assert store.get(key("a")) is None


def test_sqlite_expires_items(sqlite):
    now = sqlite.store.clock.now() // 10**6
    sqlite.store.transact([Put(key("old"), {"expires": now - 1}), Put(key("new"), {"expires": now + 9})])
    sqlite.tidy()
    assert set(sqlite.store.get_many([key("old"), key("new")])) == {key("new")}


@pytest.mark.parametrize("parts", [["a", "b"], ["a1:b"], ["1:a", ""], ["", "", "0:"], ["😀", "#"]])
def test_joined_parts_come_apart_as_they_went_in(parts):
    assert parts_of(partition(*parts)) == parts
