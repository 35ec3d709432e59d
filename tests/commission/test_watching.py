import json
from pathlib import Path

import pytest

from encoderd.cli.table import table_console
from encoderd.cli.watch_screen import _page
from encoderd.commission.followed_file import FollowedFile
from encoderd.commission.watching import GatewayView
from encoderd.gateway.load import parse_config
from encoderd.outputs.mqtt.connection import Message

CONFIG = """
name: g
buses:
  - name: line
    type: serial
    port: absent
    encoders:
      - {name: boom, driver: blue-modbus}
      - {name: quiet, driver: blue-modbus, address: 2, publish: {deadband: 1}}
"""
RECORD = {"ts": 1.0, "seq": 1, "angle": 90.0, "turns": 0, "counts": 4096, "position": 90.0}
RECORD |= {"rpm": None, "temperature": None, "alarms": [], "quality": "good"}


@pytest.fixture
def view():
    view = GatewayView(parse_config(CONFIG, Path("g.yaml")))
    view.connected()
    say(view, "status", b"online")
    return view


def say(view, topic, payload, retain=False):
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    view.on_message(Message(f"encoderd/g/{topic}", payload, retain), 100.0)


def state(view, at=100.0, name="boom"):
    return view.state(view.encoders[name], at)


def test_a_record_goes_stale_when_the_next_is_overdue(view):
    say(view, "boom/state", [RECORD, RECORD | {"seq": 2}])
    say(view, "quiet/state", RECORD)
    assert view.encoders["boom"].record.seq == 2
    assert [state(view, at) for at in (102, 104)] == ["live", "stale"]
    assert [state(view, at, "quiet") for at in (111, 114)] == ["live", "stale"]


def test_a_retained_record_is_never_shown(view):
    say(view, "boom/state", RECORD, retain=True)
    assert state(view) == "no record yet"


@pytest.mark.parametrize(
    ("topic", "shown"), [("status", "gateway offline"), ("boom/availability", "offline")]
)
def test_an_old_record_does_not_come_back_after_an_outage(view, topic, shown):
    say(view, "boom/state", RECORD)
    say(view, topic, b"offline")
    assert state(view) == shown
    say(view, topic, b"online")
    assert state(view) == "no record yet"


@pytest.mark.parametrize("junk", [b"", b"[]", b"\xff\xfe", b'{"encoders": 3}', b"[" * 2000])
def test_junk_is_passed_over(view, junk):
    say(view, "diagnostics", {"encoders": {"boom": {"rate_hz": 9.5, "errors": {"timeout": 2}}}})
    for topic in ("boom/state", "diagnostics", "stranger/state"):
        say(view, topic, junk)
    assert state(view) == "no record yet"
    assert view.health(view.encoders["boom"]).errors == {"timeout": 2}


def test_a_doubt_is_shown_as_text_until_a_record_is_good(view, capsys):
    say(view, "diagnostics", {"encoders": {"boom": {"doubts": ["[red]send zero"]}}})
    say(view, "boom/state", RECORD | {"quality": "bad"})
    table_console().print(_page(view))
    assert "boom: [red]send zero" in capsys.readouterr().out
    say(view, "boom/state", RECORD)
    table_console().print(_page(view))
    assert "send zero" not in capsys.readouterr().out


def test_only_the_named_encoders_are_shown():
    view = GatewayView(parse_config(CONFIG, Path("g.yaml")), ["quiet"])
    say(view, "boom/state", RECORD)
    assert list(view.encoders) == ["quiet"]


def test_the_hint_for_an_absent_gateway_fits_the_option():
    config = parse_config(CONFIG, Path("g.yaml"))
    for each, hint in (
        (config, "add `--simulate`"),
        (config.simulated(), "leave out `--simulate`"),
    ):
        view = GatewayView(each)
        view.connected()
        assert hint in view.headline
        view.on_message(Message(f"{each.prefix}/status", b"offline", True), 0.0)
        assert hint in view.headline


def test_a_unit_that_changes_in_the_file_is_not_shown(view, tmp_path, capsys):
    path = tmp_path / "g.yaml"
    path.write_text(CONFIG)
    file = FollowedFile(path)
    path.write_text(CONFIG.replace("name: boom,", "name: boom, unit: mm,"))
    view.follow(file)
    table_console().print(_page(view))
    assert "boom: its unit has changed" in capsys.readouterr().out
    assert [each.config.unit for each in view.encoders.values()] == ["", "deg"]
