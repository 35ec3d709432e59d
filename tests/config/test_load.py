from pathlib import Path

import pytest

from encoderd.gateway.load import ConfigError, load_config
from tests.config.files import BOOM, EXAMPLES, ROOT, fault, faults, loaded, plant


@pytest.mark.parametrize(
    "path", [*EXAMPLES, ROOT / "systemd/encoderd.yaml"], ids=lambda path: path.name
)
def test_each_example_loads_and_fits_its_wires(path, monkeypatch):
    monkeypatch.setenv("MQTT_PASSWORD", "secret")
    config = load_config(path)
    assert all(0 < bus.load < 1 for bus in config.buses if bus.type != "modbus-tcp")
    assert config == load_config(path)


@pytest.mark.parametrize(
    ("typed", "field", "value"),
    [
        ("address: 010", "address", 10),
        ("address: 0x10", "address", 16),
        ("register: 41_800", "first_register", 41800),
        ("refresh_hz: 1e2", "refresh_hz", 100),
        ("listen: Yes", "listen", True),
        ("calibrate: Host", "calibrate", "host"),
        ("unit: null", "unit", "null"),
        ("max_rpm: null", "max_rpm", None),
        ("limits: ~", "limits", None),
    ],
)
def test_an_encoders_key_is_read_by_its_type(typed, field, value):
    assert getattr(loaded(plant(f"{BOOM}, {typed}")).encoders["boom"], field) == value


def test_a_bus_as_people_type_it():
    bus = 'type: Serial, port: /dev/ttyS0, baud: "9600", parity: E, stop_bits: 2, echo: off'
    text = plant(
        "name: a, driver: Blue-Modbus", "name: b, driver: BLUE_MODBUS, address: 2", bus=bus
    )
    [bus] = loaded(text).buses
    assert (bus.type, bus.speed, bus.parity, bus.stop_bits) == ("serial", 9600, "even", 2)
    assert bus.echo is False
    assert [encoder.driver for encoder in bus.encoders] == ["blue-modbus"] * 2


@pytest.mark.parametrize("text", ["on", "7", "0123", "1.10", "null", "12:30", "2024-01-02"])
def test_texts_stay_as_typed(text):
    config = loaded(plant(top=f"name: {text}\nmqtt:\n  username: u\n  password: {text}"))
    assert (config.name, config.mqtt.password.get_secret_value()) == (text, text)


@pytest.mark.parametrize(
    ("typed", "on"), [("", True), ("true", True), ("{}", True), ("false", False), ("null", False)]
)
def test_a_section_is_switched(typed, on):
    assert (loaded(plant(top=f"http: {typed}")).http is not None) is on


def test_paths_are_relative_to_the_file(tmp_path, monkeypatch):
    (tmp_path / "plant.yaml").write_text(plant(top="state_dir: state", bus="port: tty"))
    monkeypatch.chdir(tmp_path)
    config = load_config(Path("plant.yaml"))
    assert (config.state_dir, config.buses[0].port) == (tmp_path / "state", f"{tmp_path}/tty")


def test_all_faults_come_in_one_run(tmp_path):
    path = tmp_path / "plant.yaml"
    path.write_text(
        "mqtt: {port: 70000, password: x}\n"
        "buses:\n"
        "  - name: rs485\n"
        "\tport: /dev/ttyUSB0\n"
        "    parity: evn\n"
        "    parity: odd\n"
        "    encoders:\n"
        "      - {name: a, driver: blue-modbus, refresh_hertz: 5}\n"
        "      - name: b\n"
        "        driver: blue-modbus\n"
        "        refresh_hz: 0,5\n"
        "        address: 1\n"
        "      - {name: a, driver: rde-modbs, per_turn: 0}\n"
    )
    with pytest.raises(ConfigError) as caught:
        load_config(path)
    assert caught.value.exit_status == 78
    assert str(caught.value).replace(f"{path}:", "").splitlines() == [
        "1: port: must be at most 65535, not '70000'",
        "1: password: needs a username too",
        "4: has a tab: YAML is laid out with spaces",
        "5: parity: must be none, even or odd, not 'evn': did you mean 'even'?",
        "6: 'parity' is given twice; first on line 5",
        "8: unknown key 'refresh_hertz' in this blue-modbus encoder: did you mean 'refresh_hz'?",
        "11: refresh_hz: must be a number, not '0,5': write a decimal point, not a comma, "
        "and no mark between thousands",
        "12: 'b' has Modbus address 1, and so has 'a' on line 8",
        "13: name: the encoder on line 8 is called 'a' too",
        "13: unknown driver 'rde-modbs': did you mean 'rde-modbus'?",
        "13: per_turn: must be at least 1e-09, not '0'",
    ]


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("refresh_hz: 0,5", "refresh_hz: '0,5' is cut at the comma: write a decimal point"),
        ("refresh_hz: .nan", "refresh_hz: must be a number, not '.nan'"),
        ("refresh_hz: 1e999", "refresh_hz: must be a finite number"),
        ("refresh_hz: ", "refresh_hz: must be a number, and has no value"),
        ("address: 1.0", "address: must be a whole number, not '1.0'"),
        ("address: [1]", "address: must be a whole number"),
        ("address:2", "unknown key 'address:2' in this blue-modbus encoder: a key is followed by"),
        ("slave: 2", "unknown key 'slave' in this blue-modbus encoder: did you mean 'address'?"),
        ("register: 65535", "register: must be at most 65533"),
        ("listen: maybe", "listen: must be true or false, not 'maybe'"),
        ("limits: 5", "limits: must be a section"),
        ("limits: {mn: 5}", "unknown key 'mn' in limits: did you mean 'min'?"),
        ("publish: {max_hz: 0}", "publish.max_hz: must be at least 0.0001"),
    ],
)
def test_a_fault_in_an_encoder(typed, message):
    assert fault(plant(f"{BOOM}, {typed}")).startswith(f"4: {message}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (plant("name: a"), "4: driver: is required: choose from rde-stream, "),
        (plant("driver: blue-modbus"), "4: name: is required"),
        (plant("name: a/b, driver: blue-modbus"), "4: name: must be printable text without /"),
        (plant("name: a, driver: rde-modbus"), "4: bits: is required"),
        (plant("name: a, driver: rde-modbus, bitz: 12"), "4: unknown key 'bitz'"),
        (plant(BOOM, "name: b, driver: blue-modbus, adress: 2"), "5: unknown key 'adress'"),
        (plant(bus="type: seriel, port: a"), "3: unknown type 'seriel': did you mean 'serial'?"),
        (plant(bus="baud: 9600"), "3: port: is required"),
        (plant(bus="port: a, baud: 9.600"), "3: baud: must be a whole number"),
        (plant(bus="port: a, stop_bits: 3"), "3: stop_bits: must be 1 or 2, not '3'"),
        (plant(bus="port: a, echo: x"), "3: echo: must be auto, true or false, not 'x'"),
        (plant(bus="port: 'tcp://a:1'"), "3: port: a device server is written socket://HOST:PORT"),
        (plant(top="mqtt: {host: 'broker:1883'}"), "1: host: must be a host's name or address"),
        (plant(top="http: {host: 'http://a'}"), "1: http.host: must be a host's name or address"),
        (plant(top='state_dir: "a\\0"'), "1: state_dir: must be a path"),
        (plant(top="sparkplug:"), "1: sparkplug.group: is required"),
        ("buses:\n  name: a\n", "1: buses: must be a list"),
        ("buses:\n  - a\n", "2: a bus must be a section"),
        ("buses:\n  - name: a\n    port: a\n    encoders:\n", "4: encoders: must be a list"),
    ],
)
def test_one_mistake_is_one_fault(text, message):
    assert fault(text).startswith(message)


@pytest.mark.parametrize("host", ["::1", "fe80::1%eth0", "10.0.0.7", "mqtt_broker.lan"])
def test_hosts(host):
    assert loaded(plant(top=f"mqtt: {{host: '{host}'}}")).mqtt.host == host


def many(buses, encoders):
    return "buses:\n" + "".join(
        f"- name: b{bus}\n  port: /dev/tty{bus}\n  encoders:\n"
        + "".join(
            f"  - {{name: e{bus}-{n}, driver: blue-modbus, address: {n + 1}}}\n"
            for n in range(encoders)
        )
        for bus in range(buses)
    )


def test_the_largest_plant_loads():
    config = loaded(many(256, 8))
    assert (len(config.buses), len(config.encoders)) == (256, 2048)


def test_a_larger_plant_is_refused():
    assert faults(many(257, 1)) == ["1026: more than 256 buses"]
    aliased = (
        plant(BOOM).replace("{name: boom", "&e {name: boom").replace("]}", "*e, " * 2048 + "]}")
    )
    assert faults(aliased) == ["5: more than 2,048 encoders"]
