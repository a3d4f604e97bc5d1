"""The stand-in for DynamoDB keeps the contract that DynamoDB Local keeps."""

from collections import Counter
from random import Random

import pytest

from tests.base.test_storage_contract import *  # noqa: F403
from tests.simulation.cloud import simulated_engine
from tests.simulation.faults import Faults
from tests.simulation.scheduler import Scheduler
from tests.simulation.service import Service


@pytest.fixture
def engine():
    scheduler, faults = Scheduler(Random(0)), Faults(Random(0), Counter())
    faults.end()
    return simulated_engine(Service(scheduler, faults), scheduler)
