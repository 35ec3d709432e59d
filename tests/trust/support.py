"""The tests of trust share these buses and helpers."""

import asyncio

from encoderd.storage.calibration import CalibrationStore
from tests.support.plant import alone

SINGLE_TURN = {
    "rde-modbus": {"driver": "rde-modbus", "bits": 12},
    "rde-stream": {"driver": "rde-stream", "bits": 12},
    "rde-can": {"driver": "rde-can", "bits": 12},
    "ssi": {"driver": "ssi", "bits": 12},
}
MULTI_TURN = {
    "blue-modbus": {"driver": "blue-modbus", "turn_bits": None, "turn_count": 24},
    "canopen": {"driver": "canopen", "address": 5, "bits": 12, "turn_count": 24},
}


def single_turn(kind, **keys):
    return alone(**{**SINGLE_TURN[kind], **keys})


def multi_turn(kind, **keys):
    given = {key: value for key, value in MULTI_TURN[kind].items() if value is not None}
    return alone(**{**given, **keys})


def on_disk(folder, name="shaft"):
    return CalibrationStore(folder, repair=False).calibration(name)


async def travel(device, turns, rpm=60):
    """Turns the shaft at a steady speed, and lets it come to rest."""
    start = device.shaft.turns
    device.shaft.spin(rpm if turns > 0 else -rpm)
    await asyncio.sleep(abs(turns) * 60 / rpm)
    device.shaft.move_to(start + turns)
    await asyncio.sleep(0.5)


def good_positions(run, since, name="shaft"):
    return {each.position for each in run.seen("record", name, since) if each.quality == "good"}
