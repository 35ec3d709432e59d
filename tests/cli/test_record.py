import asyncio
import contextlib
import csv
import io
import json
import signal
import subprocess
import tempfile
from pathlib import Path
from unittest.mock import AsyncMock

import pytest

from encoderd.cli.record_csv import RecordCsv, as_text
from encoderd.commission import recording as recording_module
from encoderd.commission.followed_file import FollowedFile
from encoderd.commission.recording import Recorder, SeenRecords
from encoderd.model import Record
from encoderd.outputs.mqtt.connection import Message
from tests.support.daemon import ENCODERD, PATIENCE_S, encoderd

CONFIG = """
name: g
mqtt: {host: 127.0.0.1, port: PORT}
buses:
  - name: line
    port: /dev/ttyUSB0
    encoders:
      - {name: boom, driver: blue-modbus}
      - {name: "=gate", driver: blue-modbus, address: 2, unit: "@a,b"}
"""
HEADER = "time,encoder,position,unit,velocity,angle,turns,alarms,quality,seq"
NEW_YEAR = 1_767_225_600_000.0


def record(seq, **fields):
    """Returns a record as release 0.1.0 spooled it, without a velocity."""
    place = {"angle": 90.5, "turns": 0, "counts": 4096, "position": -90.5}
    rest = {"rpm": None, "temperature": None, "alarms": [], "quality": "good"}
    return {"ts": NEW_YEAR + seq, "seq": seq} | place | rest | fields


def recorder_in(folder, names=(), semicolon=False):
    stream = io.StringIO()
    told = []
    (folder / "g.yaml").write_text(CONFIG.replace("PORT", "1"))
    file = FollowedFile(folder / "g.yaml")
    write = RecordCsv(stream, semicolon).write
    return Recorder(file.config, file, names, write, told.append), stream, told


def say(recorder, topic, payload, retain=False):
    recorder.on_message(Message(f"encoderd/g/{topic}", json.dumps(payload).encode(), retain))


def recorded(*messages, names=(), semicolon=False, retain=False):
    with tempfile.TemporaryDirectory() as folder:
        recorder, stream, told = recorder_in(Path(folder), names, semicolon)
        for topic, payload in messages:
            say(recorder, topic, payload, retain)
    return stream.getvalue().splitlines(), told


def test_the_columns_in_both_styles():
    alarms = ["position_jump", "turns_uncertain"]
    fields = {"ts": NEW_YEAR + 123.456, "velocity": 1e-7, "turns": None, "quality": "uncertain"}
    messages = [("boom/history", [record(1)]), ("=gate/state", record(2, alarms=alarms, **fields))]
    assert recorded(*messages)[0] == [
        HEADER,
        "2026-01-01T00:00:00.001000Z,boom,-90.5,deg,,90.5,0,,good,1",
        "2026-01-01T00:00:00.123456Z,'=gate,-90.5,\"'@a,b\",0.0000001,90.5,,"
        "position_jump turns_uncertain,uncertain,2",
    ]
    assert recorded(messages[0], semicolon=True)[0] == [
        HEADER.replace(",", ";"),
        "2026-01-01T00:00:00.001000Z;boom;-90,5;deg;;90,5;0;;good;1",
    ]


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("-1", "'-1"),
        (" +A1", "' +A1"),
        ("\t=A1", "\\t=A1"),
        ("m;=A1", "m;'=A1"),
        ("m\n=A1", "m\\n=A1"),
        ("boom-left", "boom-left"),
    ],
)
def test_text_is_never_a_formula(text, cell):
    assert as_text(text) == cell


def test_each_record_comes_once_also_across_a_restart_of_the_gateway():
    restarted = record(1, ts=NEW_YEAR + 500)
    lines, _ = recorded(
        ("boom/state", [record(1), record(2)]),
        ("boom/state", restarted),
        ("=gate/state", record(1)),
        ("boom/history", [record(1), record(2), record(3), restarted]),
        ("boom/history", [record(3)]),
    )
    rows = [(row["encoder"], row["seq"]) for row in csv.DictReader(lines)]
    assert rows == [("boom", "1"), ("boom", "2"), ("boom", "1"), ("'=gate", "1"), ("boom", "3")]


@pytest.mark.parametrize("seq_of", [lambda n: n, lambda n: 1], ids=["one start", "many starts"])
def test_the_memory_is_bounded_and_keeps_the_latest(seq_of):
    seen = SeenRecords(max_blocks=20)
    records = [Record(**record(seq_of(n), ts=n)) for n in range(6000)]
    assert all(seen.add("boom", each) for each in records)
    assert not any(seen.add("boom", each) for each in records[-10:])
    assert seen.add("boom", records[0])


def test_other_encoders_retained_records_and_junk_are_passed_over():
    assert recorded(("=gate/state", record(1)), names=["boom"]) == ([], [])
    assert recorded(("boom/state", record(1)), retain=True) == ([], [])
    lines, told = recorded(("boom/state", "junk"), ("boom/state", record(1, ts=1e300)))
    assert (lines, len(told)) == ([], 1)


def test_a_changed_file_never_gives_a_wrong_unit_and_adds_its_new_encoders(tmp_path):
    recorder, stream, told = recorder_in(tmp_path)
    first = (tmp_path / "g.yaml").read_text()
    changed = first.replace("name: boom,", "name: boom, unit: mm,").replace("=gate", "door")
    for seq, text in enumerate((first, "half a [file", changed, first)):
        (tmp_path / "g.yaml").write_text(text)
        say(recorder, "boom/state", record(seq))
        say(recorder, "door/state", record(seq))
    rows = list(csv.DictReader(stream.getvalue().splitlines()))
    assert [row["unit"] for row in rows if row["encoder"] == "boom"] == ["deg", "deg", "", ""]
    assert [row["seq"] for row in rows if row["encoder"] == "door"] == ["2", "3"]
    assert [line[:19] for line in told] == ["passing over 'door'", "boom: its unit has "]


@pytest.mark.parametrize(("status", "hints"), [(None, 1), (b"offline", 1), (b"online", 0)])
async def test_it_says_at_the_start_that_no_gateway_is_there(
    clock, tmp_path, monkeypatch, status, hints
):
    recorder, _, told = recorder_in(tmp_path)
    session = AsyncMock(ended=asyncio.get_running_loop().create_future())
    monkeypatch.setattr(recording_module, "connect", lambda *_: contextlib.nullcontext(session))
    if status:
        recorder.on_message(Message("encoderd/g/status", status, True))
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(recorder.run(lambda: None), 60)
    assert ["add `--simulate`" in line for line in told] == [True] * hints
    assert ("add `--simulate`" in recorder.why_nothing_came()) == bool(hints)


@pytest.fixture
def path(tmp_path, broker):
    path = tmp_path / "g.yaml"
    path.write_text(CONFIG.replace("PORT", str(broker.port)))
    return path


@pytest.fixture
def recording(path, broker):
    broker.observer().publish("encoderd/g/status", "online", retain=True)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([ENCODERD, "record", "-c", path], text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == f"{HEADER}\n"
            yield process
        finally:
            process.kill()


def test_it_outlasts_the_broker_and_ends_at_ctrl_c(broker, recording):
    broker.observer().publish("encoderd/g/boom/state", record(1))
    assert recording.stdout.readline().endswith(",1\n")
    broker.restart()
    assert "trying again" in recording.stderr.readline()
    assert "the broker is back" in recording.stderr.readline()
    broker.observer().publish("encoderd/g/boom/history", [record(1), record(2)])
    assert recording.stdout.readline().endswith(",2\n")
    recording.send_signal(signal.SIGINT)
    assert (recording.communicate(timeout=PATIENCE_S), recording.returncode) == (("", ""), 0)


def test_a_closed_pipe_ends_it_quietly(broker, recording):
    recording.stdout.close()
    broker.observer().publish("encoderd/g/boom/state", record(1))
    assert (recording.wait(PATIENCE_S), recording.stderr.read()) == (0, "")


def test_it_says_why_nothing_came(broker, path):
    empty = encoderd("record", "-c", path, "boom", "--seconds", "0.05")
    assert (empty.returncode, empty.stdout) == (1, f"{HEADER}\n")
    assert "no record came" in empty.stderr
    broker.stop()
    failed = encoderd("record", "-c", path)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "cannot reach the broker" in failed.stderr
