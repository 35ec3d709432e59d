"""The log says each thing once, and nothing that did not happen."""

import asyncio

import pytest
from structlog.testing import capture_logs

from tests.machine.support import drum
from tests.support.plant import simulated

pytestmark = pytest.mark.usefixtures("clock")


def having(logs, text):
    return [entry for entry in logs if text in entry["event"]]


async def test_a_doubt_is_logged_once_and_so_is_its_end(tmp_path):
    with capture_logs() as logs:
        async with simulated(tmp_path, drum(require_calibration=True)) as run:
            await run.send("zero")
            await asyncio.sleep(10)
    (doubt,) = having(logs, "calibration_uncertain")
    assert "To end this" in doubt["event"]
    (end,) = having(logs, "all alarms have ended")
    assert (end["raised"], "failures" in end) == (1, False)


async def test_only_a_command_that_changed_something_logs_the_positions(tmp_path):
    with capture_logs() as logs:
        async with simulated(tmp_path, drum(range=[0, 90])) as run:
            await run.send("preset", 1e9)
            await run.send("preset", 45)
    assert not having(logs, "preset failed")[0].keys() & {"before", "after"}
    assert having(logs, "preset done")[0]["after"] == 45
