"""The installer, the units and the udev rules under Debian's kernel and systemd, in QEMU.

The tests share one guest. test_guest_upgrade.py has another, which starts from release 0.1.0.
Both need root, `qemu-system-x86` and `debootstrap`, and keep an image in ~/.cache/encoderd-tests.
"""

import json

import pytest

from tests.deploy.guest import until
from tests.deploy.guest_plant import (
    BOOM_STEPS,
    CONFIG,
    INSTALL,
    PASSWORD,
    VCAN_ENCODER,
    WINCH_STEPS,
    YAML,
    booted,
    documented,
    running_plant,
)

pytestmark = [pytest.mark.long, pytest.mark.timeout(3600)]

READ_SERVERS = """
import socket, struct
from asyncua.sync import Client

with socket.create_connection(("127.0.0.1", 1502)) as plc:
    plc.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, 6, 2))
    (angle,) = struct.unpack(">9xf", plc.recv(13, socket.MSG_WAITALL))
with Client("opc.tcp://127.0.0.1:4840", timeout=60) as scada:
    print(angle, scada.get_node("ns=2;s=boom.Angle").read_value())
"""


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    with booted(tmp_path_factory.mktemp("guest")) as guest:
        assert "encoderd is installed" in guest.run(INSTALL)
        yield guest


@pytest.fixture(scope="module")
def installed(guest):
    with running_plant(guest, YAML) as plant:
        yield plant


@pytest.fixture
def plant(installed):
    guest = installed.guest
    guest.write(CONFIG, YAML)
    guest.run("systemctl start encoderd")
    installed.await_all_online()
    yield installed
    print(installed.journal()[-5000:])


def test_it_reads_socketcan_and_a_usb_adapter_in_its_sandbox(guest, plant):
    assert plant.record("winch")["counts"] == WINCH_STEPS
    assert plant.record("boom")["counts"] == BOOM_STEPS
    pid = guest.show("MainPID")
    user, groups = guest.run(f"ps -o user=,supgrp:99= -p {pid}").split()
    assert user == "encoderd"
    assert set(groups.split(",")) == {"encoderd", "dialout", "spi", "i2c", "gpio"}
    assert "Seccomp:\t2" in guest.run(f"cat /proc/{pid}/status")
    assert guest.run("python3 encoderd/docker/healthcheck.py") == "ok"
    assert "Traceback" not in plant.journal()
    assert PASSWORD not in plant.journal()


def test_a_zero_reaches_the_encoder_on_can(plant):
    result = plant.command("winch", "zero", "1")
    assert (result["ok"], result["applied"]) == (True, "device")
    assert plant.record("winch")["position"] == 0


def test_a_pulled_adapter_comes_back_under_its_name_with_low_latency(guest, plant):
    pid = guest.show("MainPID")
    plant.unplug()
    plant.await_message("boom/availability", "offline")
    # So that the latency is udev's doing and not the daemon's.
    guest.run(f"kill -STOP {pid}")
    plant.plug()
    until(lambda: guest.attempt("test -e /dev/encoderd/rs485").status == 0, "the port")
    latency = guest.run(f"cat /sys/bus/usb-serial/devices/*/latency_timer; kill -CONT {pid}")
    assert latency == "1"
    assert plant.record("boom")["quality"] == "good"


def test_reload_takes_a_good_file_and_fails_on_a_bad_one(guest, plant):
    pid, before = guest.show("MainPID"), plant.journal()
    guest.write(CONFIG, YAML.replace("refresh_hz", "refresh_hertz"))
    assert guest.attempt("systemctl reload encoderd").status != 0
    plant.await_log("did you mean 'refresh_hz'", before)

    guest.write(CONFIG, YAML.replace("ca.pem", "/root/ca.pem"))
    assert guest.attempt("systemctl reload encoderd").status != 0
    plant.await_log("/root/ca.pem cannot be read", before)

    assert plant.command("winch", "zero", "1")["ok"]
    guest.write(CONFIG, YAML.replace("name: winch", "name: hoist"))
    guest.run("systemctl reload encoderd")
    assert plant.record("hoist")["alarms"] == ["calibration_uncertain"]
    plant.await_log("calibrated under the name", before)

    guest.write(CONFIG, YAML)
    guest.run("systemctl reload encoderd")
    assert plant.record("winch")["quality"] == "good"
    assert guest.show("MainPID") == pid


def test_the_watchdog_replaces_a_frozen_daemon(guest, plant):
    pid, before = guest.show("MainPID"), plant.journal()
    guest.run(f"kill -STOP {pid}")
    plant.await_log("Watchdog timeout", before)
    plant.await_log("Fatal Python error: Aborted", before)
    until(lambda: guest.show("MainPID") not in (pid, "0"), "another process")
    assert plant.record("winch")["quality"] == "good"


def test_it_stops_cleanly_and_stays_down_on_a_bad_file(guest, plant):
    guest.run("systemctl stop encoderd")
    assert (guest.show("Result"), guest.show("ExecMainStatus")) == ("success", "0")
    assert plant.message("status") == "offline"

    guest.write(CONFIG, "buses: 7\n")
    assert guest.attempt("systemctl start encoderd").status != 0
    # One that waits for its restart is `activating`.
    assert (guest.show("ActiveState"), guest.show("ExecMainStatus")) == ("failed", "78")


def test_the_command_finds_the_services_password_and_calibration(guest, plant):
    send = f"encoderd send -c {CONFIG} --timeout 60 --username maintenance boom preset 90"
    assert json.loads(guest.run(f"ENCODERD_PASSWORD=wrench {send}"))["applied"] == "host"
    guest.run("systemctl stop encoderd")
    read = "encoderd read boom --json --timeout 60 2>/dev/null -c"
    record = json.loads(guest.run(f"sudo {read} {CONFIG}"))
    assert (record["angle"], record["quality"]) == (90, "good")

    # A user who can open the port but not the calibration must not be shown a raw position as good.
    guest.write("/tmp/plain.yaml", YAML[YAML.index("buses:") :])
    guest.run("chmod 644 /tmp/plain.yaml; useradd -m -G dialout technician")
    record = json.loads(guest.run(f"sudo -u technician {read} /tmp/plain.yaml"))
    assert record["alarms"] == ["calibration_uncertain"]


def test_a_backup_restored_as_root_is_read_even_from_a_read_only_card(guest, plant):
    plant.preset_boom(45)
    guest.run(documented("tar -C / -czf"))
    plant.await_all_online()
    plant.preset_boom(0)
    guest.run("systemctl stop encoderd")
    guest.run(documented("tar -C / -xzf"))
    guest.run("chown root: /var/lib/encoderd/*; systemctl start encoderd")
    assert plant.record("boom")["angle"] == 45

    guest.run("systemctl stop encoderd; mount --bind -o ro /var/lib/encoderd /var/lib/encoderd")
    try:
        guest.run("systemctl start encoderd")
        assert plant.record("boom")["angle"] == 45
    finally:
        guest.run("systemctl stop encoderd; umount /var/lib/encoderd")


def test_the_can_unit_sets_up_a_controller(guest):
    guest.write("/etc/encoderd/can0.conf", "BITRATE=250000\n")
    guest.run("systemctl enable --now encoderd-can@can0")
    until(lambda: "state UP" in guest.run("ip link show can0"), "the link")
    link = guest.run("ip -details link show can0")
    assert "bitrate 250000" in link
    assert "restart-ms 100" in link


def test_the_modbus_and_opc_ua_servers_answer_in_the_sandbox(guest, plant):
    plant.preset_boom(45)
    # The guest's pip does not compile, and the service can keep nothing that it compiles itself.
    guest.run("/opt/encoderd/current/bin/python -c 'import encoderd.outputs.opcua.server'")
    before = plant.journal()
    guest.write(CONFIG, YAML + "modbus_server: {slots: {boom: 0}}\nopcua: {}\n")
    guest.run("systemctl restart encoderd")
    plant.await_log("OPC UA server on", before)
    plant.await_all_online()
    guest.write("read_servers.py", READ_SERVERS)
    assert guest.run("/opt/encoderd/current/bin/python read_servers.py 2>/dev/null") == "45.0 45.0"


def test_after_a_power_cut_it_is_back_with_its_calibration(guest, plant):
    guest.run("sync")
    plant.preset_boom(180)
    guest.cut_power()
    record = plant.record("boom")
    assert (record["angle"], record["quality"]) == (180, "good")
    guest.run(VCAN_ENCODER)
    plant.await_all_online()


def test_uninstall_stops_every_unit_and_keeps_configuration_and_calibration(guest, plant):
    guest.write("/etc/encoderd/can0.conf", "BITRATE=250000\n")
    guest.run("systemctl enable --now encoderd-can@can0")
    fingerprint = "find /etc/encoderd /var/lib/encoderd/calibration.sqlite -type f | xargs md5sum"
    kept = guest.run(fingerprint)

    guest.run("/opt/encoderd/current/systemd/install.sh --uninstall")

    assert guest.run(fingerprint) == kept
    assert guest.attempt("pgrep -u encoderd").status == 1
    assert guest.run("systemctl list-units --no-legend --state=active 'encoderd*'") == ""
    assert guest.run("find /opt /usr/local /etc/systemd -name '*encoderd*' ! -name '*.d'") == ""
