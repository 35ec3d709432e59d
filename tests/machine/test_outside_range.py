"""A position outside `range` stays good, and the user is told of it."""

import asyncio

import pytest
from structlog.testing import capture_logs

from encoderd.pipeline.range_watch import RangeWatch
from tests.machine.support import drum, reading
from tests.support.plant import simulated

pytestmark = pytest.mark.usefixtures("clock")
WIRE = {"per_turn": 200, "range": [0, 1000]}


def warnings(logs):
    return [entry["event"] for entry in logs if entry["log_level"] == "warning"]


async def watched(run, watch, seconds):
    for _ in range(seconds):
        await asyncio.sleep(1)
        watch.check(run.status.encoders)


@pytest.mark.parametrize(("position", "far"), [(-90, 0), (1090, 0), (-110, 1), (1110, 1)])
async def test_only_a_position_far_outside_is_logged_and_only_once(tmp_path, position, far):
    async with simulated(tmp_path, drum(**WIRE)) as run:
        await run.send("preset", position)
        with capture_logs() as logs:
            await watched(run, RangeWatch(), 30)
        assert await reading(run) == (position,)
    assert len(warnings(logs)) == far
    assert all("far outside `range` [0, 1000]" in line for line in warnings(logs))


async def test_an_axis_without_a_zero_is_not_warned_of_twice(tmp_path):
    bus = drum(per_turn=200, range=[500, 1000], require_calibration=True)
    async with simulated(tmp_path, bus) as run:
        with capture_logs() as logs:
            await watched(run, RangeWatch(), 3)
        assert run.status.encoders["shaft"].latest.position < 400
    assert logs == []


@pytest.mark.parametrize(
    ("command", "payload", "outside"),
    [
        ("preset", 1000, None),
        ("preset", 10.001, None),
        ("preset", 1001, "1001"),
        ("preset", {"turns": 6, "angle": 0}, "1200"),
        ("zero", {}, "0"),
    ],
)
async def test_a_preset_outside_is_done_with_a_note(tmp_path, command, payload, outside):
    with capture_logs() as logs:
        async with simulated(tmp_path, drum(per_turn=200, range=[10.001, 1000])) as run:
            result = await run.send(command, payload)
    assert result.ok
    cure = "check the number, and `range` in the file"
    notes = [f"{outside} is outside `range` [10.001, 1000]: {cure}"] if outside else []
    assert ([result.message] if result.message else []) == notes
    assert [line.partition(": ")[2] for line in warnings(logs)] == notes


async def test_a_second_mark_outside_is_taken_with_a_note(tmp_path):
    async with simulated(tmp_path, drum(**WIRE)) as run:
        await run.send("zero")
        run.device.shaft.move_by(2)
        await asyncio.sleep(1)
        result = await run.send("span", 1200)
    assert result.ok
    assert "1200 is outside `range`" in result.message
