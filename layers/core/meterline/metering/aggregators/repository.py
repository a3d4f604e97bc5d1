"""Storing aggregators. Each commits together with its event type's meters and the job that builds them."""

from collections.abc import Iterable

from meterline.base.errors import Conflict
from meterline.base.storage import Documents, Planned, Store, Write, put
from meterline.base.storage.codes import recoding
from meterline.base.values.changes import Changes
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline.base.webhooks.outbox import message, posting
from meterline.metering.aggregators import (
    AGGREGATOR,
    Aggregator,
    AggregatorFields,
    AggregatorReply,
    Threshold,
)
from meterline.metering.aggregators.uses import MeterChanges
from meterline.metering.meters.registry import Registry

AGGREGATORS = Documents("aggregator", Aggregator, often_read=True)


def get(store: Store, workspace: str, aggregator_id: str) -> Aggregator:
    return AGGREGATORS.get(store, workspace, aggregator_id).value


def every(store: Store, workspace: str) -> list[Aggregator]:
    return [stored.value for stored in AGGREGATORS.all(store, workspace)]


def shown(store: Store, workspace: str, aggregator: Aggregator) -> AggregatorReply:
    return _reply(aggregator, Registry(store, workspace, aggregator.entity).value.is_building(aggregator.id))


def creating(store: Store, workspace: str, fields: AggregatorFields) -> Planned[AggregatorReply]:
    aggregator, meters = completed(fields, None, store.clock.now()), MeterChanges(store, workspace)
    building = meters.measure(aggregator)
    return Planned([*adding(store, workspace, aggregator), *meters.writes()], _reply(aggregator, building))


def adding(store: Store, workspace: str, aggregator: Aggregator) -> list[Write]:
    coding = recoding(store, workspace, aggregator.id, None, aggregator.code)
    return [put(AGGREGATORS.key(workspace, aggregator.id), aggregator), *coding]


def updating(
    store: Store, workspace: str, aggregator_id: str, changes: Changes[AggregatorFields]
) -> Planned[AggregatorReply]:
    stored, meters = AGGREGATORS.get(store, workspace, aggregator_id), MeterChanges(store, workspace)
    old, uses = stored.value, meters.uses(aggregator_id)
    new = completed(_one_source(changes).onto(old), old, store.clock.now())
    if uses.products and new.type != old.type:
        raise Conflict(f"type: cannot change while the product {min(uses.products)} uses the aggregator")
    if new.operation != "sum" and any(each.fee for each in uses.slices):
        raise Conflict("operation: must stay sum while a price with per_unit_ terms uses the aggregator")
    if uses.draws and not new.can_draw_credits:
        raise Conflict("operation: must stay count or sum while a credit product draws on the aggregator")
    if new.entity != old.entity:
        meters.release(old)
    reply, now = _reply(new, meters.measure(new)), store.clock.now()
    news = posting(workspace, [message("aggregator.updated", now, data=reply.model_dump())], now)
    coding = recoding(store, workspace, new.id, old.code, new.code)
    return Planned([stored.replace(new), *coding, *meters.writes(), *news], reply)


def _one_source(changes: Changes[AggregatorFields]) -> Changes[AggregatorFields]:
    """A property that is given takes the place of the expression, and the other way round."""
    given = changes.given
    gives = given.get("property") or given.get("expression") or given.get("operation") == "count"
    unset = {"expression": None, **({"property": None} if given.get("expression") else {})} if gives else {}
    return changes.giving(unset | given)


def deleting(store: Store, workspace: str, aggregator_id: str) -> Planned[None]:
    stored, meters = AGGREGATORS.get(store, workspace, aggregator_id), MeterChanges(store, workspace)
    if products := meters.uses(aggregator_id).products:
        raise Conflict(f"The product {min(products)} uses this aggregator; delete that first")
    meters.forget(stored.value)
    coding = recoding(store, workspace, aggregator_id, stored.value.code, None)
    return Planned([stored.delete(), *coding, *meters.writes()], None)


def completed(fields: AggregatorFields, old: Aggregator | None, now: int) -> Aggregator:
    thresholds = _with_ids(fields.thresholds, old.thresholds if old else (), now)
    return Aggregator(
        **{**dict(fields), "thresholds": thresholds},
        id=old.id if old else new_id(AGGREGATOR, now),
        created_at=old.created_at if old else iso(now),
        updated_at=iso(now),
    )


def _with_ids(given: tuple[Threshold, ...], old: Iterable[Threshold], now: int) -> tuple[Threshold, ...]:
    """A threshold that is sent again without its id is still the same threshold."""
    taken = {threshold.id for threshold in given}
    spare = {each.model_copy(update={"id": None}): each.id for each in old if each.id not in taken}
    return tuple(
        each.model_copy(update={"id": each.id or spare.pop(each, None) or new_id("thr", now)})
        for each in given
    )


def _reply(aggregator: Aggregator, building: bool) -> AggregatorReply:
    fields = {name: getattr(aggregator, name) for name in Aggregator.model_fields}
    return AggregatorReply(**fields, status="building" if building else "ready")
