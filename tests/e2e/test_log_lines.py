"""These lines come from the daemon itself, so they need the real process."""

import json


def bus(*encoders):
    entries = [{"driver": "blue-modbus", **keys} for keys in encoders]
    return {"name": "line", "port": "absent", "encoders": entries}


def test_a_reload_names_only_what_it_changed(gateway):
    boom = {"name": "boom"}
    gate = {"name": "gate", "address": 2}
    gateway.start(bus(boom, gate), flags=["--log-format", "json"])
    gateway.reload()
    gateway.reload(bus(boom | {"unit": "°"}, gate))
    gateway.reload(bus(boom))
    lines = [json.loads(line) for line in gateway.log.splitlines() if '"reloaded"' in line]
    assert [
        {key: line[key] for key in line.keys() - {"time", "level", "event"}} for line in lines
    ] == [
        {},
        {"encoders_changed": "boom"},
        {"buses_started": "line", "encoders_removed": "gate"},
    ]
    assert "reload the gateway" in gateway.send("gate", "zero", {}).json["message"]


def test_a_position_far_outside_the_range_is_logged(gateway):
    gateway.start(bus({"name": "boom", "range": [0, 90]}), flags=["--simulate"])
    gateway.record("boom")
    result, record = gateway.command("boom", "preset", position=5000)
    gateway.wait_log("is far outside `range` [0, 90]")
    assert (result["ok"], record["quality"]) == (True, "good")
