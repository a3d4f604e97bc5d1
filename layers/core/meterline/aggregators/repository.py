"""Storing aggregators. Each commits together with its event type's meters and the job that builds them."""

from collections.abc import Iterable

from meterline.aggregators import Aggregator, AggregatorFields, AggregatorReply, Threshold
from meterline.meters.jobs import Job, save_job
from meterline.meters.registry import Registry
from meterline.storage import Store, Write
from meterline.storage.documents import Documents, Stored, commit, put
from meterline.values.changes import Changes
from meterline.values.ids import new_id
from meterline.values.instants import iso

AGGREGATORS = Documents("aggregator", Aggregator)


def get(store: Store, workspace: str, aggregator_id: str) -> Aggregator:
    return AGGREGATORS.get(store, workspace, aggregator_id).value


def every(store: Store, workspace: str) -> list[Aggregator]:
    return [stored.value for stored in AGGREGATORS.all(store, workspace)]


def shown(store: Store, workspace: str, aggregator: Aggregator) -> AggregatorReply:
    return _reply(aggregator, Registry(store, workspace, aggregator.entity).is_building(aggregator.id))


def create(store: Store, workspace: str, fields: AggregatorFields) -> AggregatorReply:
    aggregator = _completed(fields, None, store.clock.now())
    return commit(store, lambda: _saving(store, workspace, None, aggregator))


def update(
    store: Store, workspace: str, aggregator_id: str, changes: Changes[AggregatorFields]
) -> AggregatorReply:
    def plan() -> tuple[list[Write], AggregatorReply]:
        stored = AGGREGATORS.get(store, workspace, aggregator_id)
        changed = _completed(changes.onto(stored.value), stored.value, store.clock.now())
        return _saving(store, workspace, stored, changed)

    return commit(store, plan)


def delete(store: Store, workspace: str, aggregator_id: str) -> None:
    def plan() -> tuple[list[Write], None]:
        stored = AGGREGATORS.get(store, workspace, aggregator_id)
        return [stored.delete(), _leaving(store, workspace, stored.value)], None

    commit(store, plan)


def _completed(fields: AggregatorFields, old: Aggregator | None, now: int) -> Aggregator:
    thresholds = _with_ids(fields.thresholds, old.thresholds if old else (), now)
    return Aggregator(
        **{**dict(fields), "thresholds": thresholds},
        id=old.id if old else new_id("agg", now),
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


def _saving(
    store: Store, workspace: str, stored: Stored[Aggregator] | None, aggregator: Aggregator
) -> tuple[list[Write], AggregatorReply]:
    job = Job(id=new_id("job", store.clock.now()), workspace=workspace, event_type=aggregator.entity)
    registry = Registry(store, workspace, aggregator.entity)
    event_type = registry.using(aggregator.id, [aggregator.meter], job.id)
    writes: list[Write] = [
        put(AGGREGATORS.key(workspace, aggregator.id), aggregator, stored.version if stored else None),
        registry.save(event_type),
    ]
    if job.id in event_type.building.values():
        writes.append(save_job(job))
    if stored and stored.value.entity != aggregator.entity:
        writes.append(_leaving(store, workspace, stored.value))
    return writes, _reply(aggregator, aggregator.meter.id in event_type.building)


def _leaving(store: Store, workspace: str, aggregator: Aggregator) -> Write:
    registry = Registry(store, workspace, aggregator.entity)
    return registry.save(registry.using(aggregator.id, None, ""))


def _reply(aggregator: Aggregator, building: bool) -> AggregatorReply:
    fields = {name: getattr(aggregator, name) for name in Aggregator.model_fields}
    return AggregatorReply(**fields, status="building" if building else "ready")
