"""Every file and command of docs/applications.md gives what the page says.

The machines are described here, not taken from the page's files, so a wrong key there fails too.
"""

import contextlib
import re
from functools import partial

import pytest
from ruamel.yaml import YAML

from encoderd.sim.blue import BlueModbus
from encoderd.sim.rde import RdeModbus
from encoderd.sim.shaft import Shaft
from encoderd.sim.wire import SerialWire
from tests.config.files import AXES, ROOT
from tests.docs.applications import INTRODUCTION, PAGE, Pi, agrees, read_jobs
from tests.support.proxy import reserve_port

load_yaml = YAML(typ="safe").load
JOBS = read_jobs(PAGE.read_text())
MOUNTED_AT = 700.37
"""No encoder is mounted at its zero, so a job without its calibration gives a wrong position."""
BOOM = 5 / 360
"""The encoder's turns for one degree of the boom."""
GATE = 0.23
"""The encoder's turns for the whole opening, which `per_turn` gives only roughly."""


def blue(address=1):
    return BlueModbus(address=address, shaft=Shaft(turns=MOUNTED_AT + address / 50))


def rde():
    return RdeModbus(address=4, bits=17, shaft=Shaft(turns=MOUNTED_AT))


def moves(turns_by_action, *devices):
    """Each action turns the shafts to so many turns from where they were mounted."""
    origins = [device.shaft.turns for device in devices]

    def move(turns):
        for device, origin in zip(devices, origins, strict=True):
            device.shaft.move_to(origin + turns)

    return {action: partial(move, turns) for action, turns in turns_by_action.items()}


@pytest.fixture
def plug_in(gateway):
    """Returns a function that puts encoders on a line, and saves a job's file on its gateway."""
    with contextlib.ExitStack() as stack:

        def plug_in(file, *devices):
            wire = stack.enter_context(SerialWire(*devices))
            pi = Pi(gateway, wire, stack.enter_context(reserve_port()).getsockname()[1])
            stack.callback(gateway.kill)
            pi.save(file)
            return pi

        yield plug_in


BOOM_MOVES = {
    "Lay the boom level.": 0,
    "Raise the boom to 30 degrees.": 30 * BOOM,
    "Lower the boom to 2 degrees below level.": -2 * BOOM,
    "Hold the boom at a measured angle, here 22.5 degrees.": 22.5 * BOOM,
}
GATE_MOVES = {
    "Shut the gate.": 0,
    "Open the gate fully.": GATE,
    "Open the gate half way.": GATE / 2,
}
ONE_ENCODER = {
    "A slewing ring": (
        partial(blue, 2),
        {
            "Point the jib at a known bearing, here 90 degrees.": 0,
            "Slew on by 300 degrees.": 300 / 360 * 143 / 17,
        },
    ),
    "A draw-wire": (partial(blue, 3), {"Let the wire run in.": 0, "Pull out 1250 mm.": -6.25}),
    "A gate": (rde, GATE_MOVES),
    "A tank": (
        partial(blue, 5),
        {"Empty the tank.": 0, "Fill the tank to a level of 2000 mm.": 4},
    ),
    "The position in a PLC": (blue, BOOM_MOVES),
    "Logging to CSV": (blue, {"Pull out a measured length, here 1250 mm.": 6.25}),
}
FIRST = "A boom behind a gear"
PAIR = "Two encoders on one axis"
REPLACING = "Replacing an encoder"
SPARE = "Moving to a spare Pi"


def test_each_section_has_a_test_and_shows_what_is_published():
    assert set(JOBS) == {INTRODUCTION, FIRST, PAIR, REPLACING, SPARE, *ONE_ENCODER}
    assert [name for name, job in JOBS.items() if not job.steps[-1].output] == [INTRODUCTION]
    assert [name for name, job in JOBS.items() if not job.file] == [INTRODUCTION, SPARE]


def test_the_introduction_and_the_boom(plug_in):
    device = blue()
    pi = plug_in(JOBS[FIRST].file, device)
    pi.follow(JOBS[INTRODUCTION].steps + JOBS[FIRST].steps, moves(BOOM_MOVES, device))


@pytest.mark.parametrize("name", ONE_ENCODER)
def test_a_job_with_one_encoder(plug_in, name):
    make_device, turns = ONE_ENCODER[name]
    device = make_device()
    pi = plug_in(JOBS[name].file, device)
    pi.start()
    pi.follow(JOBS[name].steps, moves(turns, device))


def test_two_encoders(plug_in):
    first, second = blue(1), blue(6)
    actions = moves({**BOOM_MOVES, "Lay the boom level, and keep it still.": 0}, first, second)
    slip = partial(second.shaft.move_by, 2 * BOOM)
    actions["As a test, let the coupling of boom2 slip by 2 degrees."] = slip
    pi = plug_in(JOBS[PAIR].file, first, second)
    pi.start()
    pi.follow(JOBS[PAIR].steps, actions)


def test_replacing_an_encoder(plug_in, gateway):
    device = blue()
    actions = moves(BOOM_MOVES, device)
    fit = "Fit the new encoder, with the address and baud rate of the old one."
    actions[fit] = device.swap_for_spare
    pi = plug_in(JOBS[REPLACING].file, device)
    pi.start()
    assert gateway.command("boom", "zero")[1]["quality"] == "good"
    pi.follow(JOBS[REPLACING].steps, actions)


def test_moving_to_a_spare(plug_in, gateway):
    device = rde()
    actions = moves(GATE_MOVES, device)
    pi = plug_in(JOBS["A gate"].file, device)
    pi.start()
    assert gateway.command("gate", "zero")[0]["ok"]
    actions["Open the gate fully."]()
    pi.wait_for_readings()
    assert gateway.command("gate", "span", position=100)[0]["ok"]
    copy = "Install encoderd on the spare. Copy encoderd.yaml and weir.json to it."
    actions[copy] = (gateway.folder / "weir.json").stat
    actions["Turn the old Pi off, and move the adapter."] = pi.become_spare
    pi.follow(JOBS[SPARE].steps, actions)


def test_a_wrong_command_on_the_page_is_found(plug_in):
    device = blue()
    actions = moves(BOOM_MOVES, device)
    pi = plug_in(JOBS[FIRST].file, device)
    pi.patience_s = 0
    pi.start()
    for wrong, complaint in {"boom zeroo": "failed", "boom preset 1": "printed"}.items():
        page = PAGE.read_text().replace("boom zero", wrong)
        with pytest.raises(AssertionError, match=complaint):
            pi.follow(read_jobs(page)[FIRST].steps, actions)


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ('{"position": 30.0, ...}', '{"position": 30.1}'),
        ('{"position": 30.0, ...}', '{"angle": 30.0}'),
        ('{"alarms": [], ...}', '{"alarms": ["disagreement"]}'),
        ("[0]: 1", "[0]: \t12"),
        ("time,unit,seq\n2026-01-01T00:00Z,mm,1", "time,unit,seq\n2026-01-01T00:00Z,m,1"),
        ("time,unit,seq\n2026-01-01T00:00Z,mm,1", "time,unit,seq"),
    ],
)
def test_a_wrong_output_on_the_page_is_found(shown, printed):
    assert not agrees(shown.splitlines(), printed)


@pytest.mark.parametrize("path", AXES, ids=lambda path: path.name)
def test_each_example_axis_is_a_file_of_the_page(path):
    files = [load_yaml(job.file) for job in JOBS.values() if job.file]
    assert load_yaml(path.read_text()) in files


@pytest.mark.parametrize("page", ["README.md", "docs/getting-started.md"])
def test_the_first_pages_show_the_same_boom(page):
    [text] = re.findall(r"(?s)```yaml\n(.*?)```", (ROOT / page).read_text())
    shown, tested = load_yaml(text), load_yaml(JOBS[FIRST].file)
    assert shown["name"] == tested["name"]
    [encoder] = shown["buses"][0]["encoders"]
    assert encoder.items() >= tested["buses"][0]["encoders"][0].items()
