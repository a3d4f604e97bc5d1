"""Public usage data. It is not part of the project, so what needs it is skipped where it is absent."""

import csv
import os
from pathlib import Path

import pytest

from tests.support.client import event

FOLDER = Path(os.environ.get("METERLINE_TEST_DATA", Path(__file__).parents[3] / "shared/data"))


def path_of(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"{name} is not here; set METERLINE_TEST_DATA to the folder that holds it")
    return FOLDER / name


def rows_of(name):
    with path_of(name).open(newline="") as file:
        return list(csv.DictReader(file))


def azure_trace():
    """Microsoft Azure's LLM inference trace (code), CC BY 4.0."""
    return [
        event(
            number, row["TIMESTAMP"], context=int(row["ContextTokens"]), generated=int(row["GeneratedTokens"])
        )
        for number, row in enumerate(rows_of("AzureLLMInferenceTrace_code.csv"))
    ]
