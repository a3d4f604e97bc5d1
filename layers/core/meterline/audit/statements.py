"""Checking statements against themselves and against a recount.

A difference that the next statement will carry is no fault. One that it would overlook is.
"""

import sys

from meterline.audit import Audit
from meterline.base.auth import workspaces
from meterline.base.storage import Delete
from meterline.base.values.instants import EARLIEST, LATEST, parse
from meterline.billing.prices.formula import tax_on
from meterline.billing.rating.contracts import Contract
from meterline.billing.rating.rater import Rater
from meterline.billing.statements import recount, repository
from meterline.billing.statements.blocks import blocks_of, unchanged_blocks
from meterline.billing.statements.recount import FINGERPRINTS
from meterline.billing.statements.schedule import is_enrolled, next_look
from meterline.billing.statements.schema import Statement
from meterline.billing.subscriptions.due import STATEMENTS
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.metering.aggregators.renewal import renew
from meterline.metering.customers.repository import CUSTOMERS
from meterline.metering.series.totals import Totals


def check_statements(audit: Audit, began: int) -> None:
    store = audit.store
    for workspace in (each.name for each in workspaces.every(store)):
        reminded = {each.subject for each in STATEMENTS.due(store, workspace, LATEST)}
        enrolled = is_enrolled(store, workspace)
        if audit.repair:  # as after a rollback to 0.2.0 and a second upgrade
            renew(store, workspace)
        for item in store.items(SUBSCRIPTIONS.query(workspace)):
            name = f"the subscription {item['sk']} of the workspace {workspace}"
            with audit.going_on(f"{name} cannot be checked"):
                subscription = SUBSCRIPTIONS.parse(item).value
                _check_books(audit, workspace, subscription, name)
                _check_recount(audit, workspace, subscription, name)
                settled = max(parse(subscription.updated_at), subscription.last_closed_at) < began
                look = next_look(subscription, began, began)
                if enrolled and settled and look is not None and subscription.id not in reminded:
                    audit.found(f"nothing reminds the schedule of {name}")
                    if audit.repair:
                        store.write(STATEMENTS.reminding(workspace, subscription.id, look))


def _check_books(audit: Audit, workspace: str, subscription: Subscription, name: str) -> None:
    store, numbers = audit.store, []
    for statement, _ in repository.closed_since(store, workspace, subscription.id, EARLIEST):
        numbers.append(statement.number)
        if not _adds_up(statement):
            audit.cannot_mend(f"the statement {statement.id} does not add up; restore it")
        entries = repository.indexing(workspace, statement)
        if len(store.get_many(each.key for each in entries)) < len(entries):
            audit.found(f"the statement {statement.id} is missing from a list")
            if audit.repair:
                store.transact(entries)
    if numbers[: subscription.statements] != list(range(1, subscription.statements + 1)):
        audit.cannot_mend(f"{name} lacks one of its statements; restore it")


def _adds_up(statement: Statement) -> bool:
    own = sum(line.amount_excluding_tax for line in statement.lines)
    billed = [each for each in statement.adjustments if not each.waived]
    amount = own + sum(each.amount_excluding_tax for each in billed)
    tax = tax_on(own, statement.tax_rate) + sum(each.tax_amount for each in billed)
    stated = (statement.amount_excluding_tax, statement.tax_amount, statement.total_amount)
    return stated == (amount, tax, amount + tax)


def _check_recount(audit: Audit, workspace: str, subscription: Subscription, name: str) -> None:
    store = audit.store
    if not (kept := FINGERPRINTS.find(store, workspace, subscription.id)):
        return
    customer = CUSTOMERS.get(store, workspace, subscription.customer_id).value
    contract = Contract.load(store, workspace, customer)
    # The totals are taken from buckets and rows.
    rater = Rater.of(
        store, workspace, contract, lambda snapshots, wanted: Totals(snapshots, wanted, sys.maxsize)
    )
    closed = recount.adjustable(rater, contract, subscription)
    periods = {each.statement.id: each.billables for each in closed}
    lines = recount.recounted(rater, periods, {})
    # Taken afterwards, so that a change meanwhile is not reported.
    fresh = recount.fingerprints_of(rater, periods)
    blocks = blocks_of(store, workspace, subscription.id, kept.value).blocks
    steady = unchanged_blocks(rater, contract, subscription, blocks)
    overlooked = []
    for each in closed:
        id = each.statement.id
        has_not_changed = kept.value.by_statement.get(id) == fresh[id]
        is_passed_over = has_not_changed or any(block.holds(id) for block in steady)
        if is_passed_over and id in lines and each.differences(lines[id]):
            overlooked.append(id)
    if overlooked and FINGERPRINTS.find(store, workspace, subscription.id) == kept:
        for id in overlooked:
            audit.found(f"the statement {id} of {name} differs from a recount, and needs an adjustment")
        if audit.repair:
            store.write(Delete(kept.key))
