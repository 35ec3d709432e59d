"""The example axes, and the demo, give right positions on the shafts of `--simulate`."""

import asyncio
import contextlib
import time
from itertools import pairwise

import pytest

from encoderd.gateway.load import load_config
from encoderd.sim.plant import SimulatedPlant
from tests.config.files import ROOT, loaded, plant
from tests.support.plant import running

pytestmark = pytest.mark.usefixtures("clock")


def example(name):
    return load_config(ROOT / f"config/axes/{name}.yaml").buses


@contextlib.asynccontextmanager
async def simulate(folder, buses):
    with SimulatedPlant(buses) as hardware:
        async with running(folder, hardware, *buses) as run:
            yield run


def positions(run, name):
    return [record.position for record in run.seen("record", name)]


def qualities(run, name, since=0):
    return {record.quality for record in run.seen("record", name, since)}


@pytest.mark.parametrize(
    ("file", "name", "top", "shaft_turns"),
    [
        ("boom", "boom", 85, 85 / 360 * 5),
        ("draw-wire", "wire", 4500, -22.5),
        ("tank", "tank", 4800, 6),
        ("two-encoders", "boom2", 85, 85 / 360 * 5),
    ],
)
async def test_an_axis_goes_from_end_to_end(tmp_path, file, name, top, shaft_turns):
    async with simulate(tmp_path, example(file)) as run:
        await asyncio.sleep(5)
        assert positions(run, name)[-1] == 0
        assert (await run.send("zero", name=name)).ok
        since = run.mark()
        await asyncio.sleep(25)
        assert run.hardware.devices[name].shaft.turns == pytest.approx(shaft_turns)
        assert positions(run, name)[-1] == pytest.approx(top, rel=1e-4)
        await asyncio.sleep(23 if name == "wire" else 15)
        assert positions(run, name)[-1] == 0
        assert all(0 <= position <= top for position in positions(run, name))
        assert qualities(run, name, since) == {"good"}


async def test_the_gate_is_good_from_its_zero_and_takes_a_span(tmp_path):
    async with simulate(tmp_path, example("gate")) as run:
        await asyncio.sleep(5)
        assert qualities(run, "gate") == {"bad"}
        assert (await run.send("zero", name="gate")).ok
        since = run.mark()
        await asyncio.sleep(20)
        assert positions(run, "gate")[-1] == pytest.approx(100, abs=0.01)
        result, record = await run.command("span", "90", name="gate")
        assert result.ok and record.position == pytest.approx(90, abs=0.01)
        assert qualities(run, "gate", since) == {"good"}


async def test_the_slewing_ring_goes_round_and_rests_at_zero(tmp_path):
    async with simulate(tmp_path, example("slewing-ring")) as run:
        await asyncio.sleep(55)
        seen = positions(run, "slew")
        assert run.hardware.devices["slew"].shaft.turns == pytest.approx(2 * 143 / 17, abs=1e-3)
        assert sum(after < before for before, after in pairwise(seen)) == 2
        assert max(seen) > 359 and seen[-1] < 0.01
        assert (await run.send("zero", name="slew")).ok
        since = run.mark()
        await asyncio.sleep(30)
        assert qualities(run, "slew", since) == {"good"}


async def test_the_demo_is_good_and_within_its_travel_from_the_first_reading(tmp_path):
    async with simulate(tmp_path, load_config(ROOT / "encoderd/sim/demo.yaml").buses) as run:
        await asyncio.sleep(30)
        for name, top in {"boom": 82, "gate": 100, "slew": 360, "wire": 4500}.items():
            seen = positions(run, name)
            assert min(seen) >= 0 and 0.95 * top < max(seen) <= top
            assert {record.alarms for record in run.seen("record", name)} == {()}


async def test_unlike_encoders_on_one_load_agree(tmp_path):
    config = loaded(
        plant(
            "name: a, driver: blue-modbus, gear: 3, compare: {with: b, within: 1}",
            "name: b, driver: blue-modbus, address: 2, range: [-90, 90], direction: ccw,"
            " linearize: [[0, 0], [10, 30], [200, 90]]",
        )
    )
    async with simulate(tmp_path, config.buses) as run:
        await asyncio.sleep(25)
        for name in "ab":
            assert positions(run, name)[-1] == pytest.approx(90, abs=0.02)
            assert qualities(run, name) == {"good"}


async def test_an_encoder_that_a_reload_adds_joins_the_load_where_it_is():
    first = "name: a, driver: blue-modbus, range: [0, 90]"
    second = "name: b, driver: blue-modbus, address: 2, gear: 2, compare: {with: a, within: 1}"
    with SimulatedPlant(loaded(plant(first)).buses) as hardware:
        await asyncio.sleep(18)
        hardware.update(loaded(plant(first, second)).buses)
        turns = [hardware.devices[name].shaft.turns_at(time.monotonic()) for name in "ab"]
        assert turns == pytest.approx([0.125, 0.25], abs=1e-4)


async def test_a_range_of_one_whole_turn_does_not_fold_at_its_ends(tmp_path):
    config = loaded(plant("name: a, driver: rde-modbus, bits: 17, range: [0, 360]"))
    async with simulate(tmp_path, config.buses) as run:
        await asyncio.sleep(25)
        assert max(abs(b - a) for a, b in pairwise(positions(run, "a"))) < 10
        assert positions(run, "a")[-1] > 359.9
