"""The OPC UA server's real process behind real pipelines, asked by asyncua's client."""

import asyncio
import contextlib
import itertools
import socket
import struct
from dataclasses import replace
from pathlib import Path

import pytest
import pytest_asyncio
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from structlog.testing import capture_logs

from encoderd.config.opcua_files import _parse
from encoderd.config.servers import OpcUaConfig
from encoderd.model import Alarm
from encoderd.outputs.opcua import connections, sessions
from encoderd.outputs.opcua.output import OpcUaOutput
from tests.outputs.bench import SINGLE_TURN, Bench
from tests.outputs.opcua.certificates import PASSWORD, make_certificate
from tests.support.rig import until

pytestmark = pytest.mark.asyncio(loop_scope="module")
PATIENCE_S = 60
OFFLINE = ("BadNoCommunication", None)
_names = (f"e{number}" for number in itertools.count())


class Plant(Bench):
    """One secured server, which all tests share because it takes seconds to start."""

    def __init__(self, folder):
        keys = make_certificate(folder / "server")
        secrets = _parse(Path(keys["cert_file"]).read_bytes(), Path(keys["key_file"]).read_bytes())
        opcua = OpcUaConfig(port=0, **keys).holding(replace(secrets, password=PASSWORD))
        super().__init__(OpcUaOutput, folder, 1, opcua=opcua)
        self.keys = keys
        self.client_keys = make_certificate(folder / "client")

    @property
    def server(self):
        return self.status.servers["opcua"]

    async def client(self, user="admin", password=PASSWORD, mode="SignAndEncrypt"):
        client = Client(f"opc.tcp://{self.output.address}", timeout=PATIENCE_S)
        if user:
            client.set_user(user)
            client.set_password(password)
        if mode:
            await client.set_security(
                SecurityPolicyBasic256Sha256,
                self.client_keys["cert_file"],
                self.client_keys["key_file"],
                server_certificate=self.keys["cert_file"],
                mode=ua.MessageSecurityMode[mode],
            )
        return client

    async def raw(self):
        return await asyncio.open_connection(*self.output.address.split(":"))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def plant(tmp_path_factory):
    plant = Plant(tmp_path_factory.mktemp("opcua")).start()
    await until(lambda: plant.server.address, PATIENCE_S)
    process = plant.output.child.process
    yield plant
    await plant.stop()
    assert process.returncode is not None


@pytest_asyncio.fixture(loop_scope="module")
async def client(plant):
    async with await plant.client() as client:
        yield client


@pytest.fixture
def name(plant):
    """A new encoder whose readings stay good, however slow the machine."""
    name = next(_names)
    plant.add(name, refresh_hz=0.1, silence_s=None)
    return name


def brief(value):
    return value.StatusCode.name, value.Value.Value


async def shows(client, variable, expected):
    node = client.get_node(f"ns=2;s={variable}")
    seen = None
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(20):
            while (seen := brief(value := await node.read_data_value(False))) != expected:
                await asyncio.sleep(0.02)
    assert seen == expected
    return value


class Heard(list):
    def datachange_notification(self, _node, _value, data):
        self.append(brief(data.monitored_item.Value))

    async def ends_with(self, expected):
        await until(lambda: self[-1:] == [expected], 20)


async def subscribe(client, name, deadband=None):
    heard = Heard()
    await shows(client, f"{name}.Position", OFFLINE)
    subscription = await client.create_subscription(50, heard)
    node = client.get_node(f"ns=2;s={name}.Position")
    if deadband:
        await subscription.deadband_monitor(node, deadband)
    else:
        await subscription.subscribe_data_change(node)
    return heard


async def test_values_carry_the_time_and_the_quality_of_the_reading(plant, client, name):
    assert await client.get_namespace_index("urn:encoderd") == 2
    await shows(client, f"{name}.Position", OFFLINE)
    record = plant.read(name, 450, temperature=21.5)
    value = await shows(client, f"{name}.Position", ("Good", 450))
    assert value.SourceTimestamp.timestamp() == pytest.approx(record.ts / 1000, abs=1e-5)
    for variable, expected in {"Angle": 90, "Turns": 1, "Temperature": 21.5, "Alarms": []}.items():
        await shows(client, f"{name}.{variable}", ("Good", expected))
    plant.read(name, 450, Alarm.DEVICE_WARNING, Alarm.POSITION_JUMP)
    await shows(client, f"{name}.Position", ("Uncertain", 450))
    await shows(client, f"{name}.Temperature", ("BadNoData", None))
    plant.read(name, 450, Alarm.COUNTING_ERROR)
    await shows(client, f"{name}.Position", ("Bad", None))
    await shows(client, f"{name}.Alarms", ("Uncertain", ["counting_error"]))
    plant.pipelines[name].set_online(False)
    await shows(client, f"{name}.Angle", OFFLINE)


async def test_a_name_may_look_like_another_encoders_variable(plant, client, name):
    plant.add(f"{name}.Angle", refresh_hz=0.1, silence_s=None)
    plant.read(name, 10)
    plant.read(f"{name}.Angle", 20, resolution=SINGLE_TURN)
    await shows(client, f"{name}.Angle", ("Good", 10))
    await shows(client, f"{name}.Angle.Angle", ("Good", 20))


async def test_a_deadband_hides_neither_a_drift_nor_a_stuck_bus_nor_a_removal(plant, client, name):
    heard = await subscribe(client, name, deadband=1.5)
    for degrees in (10, 11, 12):
        plant.read(name, degrees)
        await shows(client, f"{name}.Position", ("Good", degrees))
    await heard.ends_with(("Good", 12))
    assert ("Good", 11) not in heard
    plant.status.encoders[name].latest_at -= 1000
    await heard.ends_with(OFFLINE)
    plant.read(name, 12)
    await heard.ends_with(("Good", 12))
    plant.remove(name)
    await heard.ends_with(OFFLINE)


async def test_a_new_unit_is_announced_by_bad_values(plant, client, name):
    heard = await subscribe(client, name)
    unit = await client.get_node(f"ns=2;s={name}.Position").get_child("0:EngineeringUnits")
    plant.read(name, 90)
    await heard.ends_with(("Good", 90))
    assert (await unit.read_value()).UnitId == 17476
    plant.add(name, refresh_hz=0.1, silence_s=None, unit="mm", per_turn=200)
    plant.read(name, 90)
    await heard.ends_with(("Good", 50))
    assert heard[-3:] == [("Good", 90), OFFLINE, ("Good", 50)]
    assert (await unit.read_value()).DisplayName.Text == "mm"


async def test_values_turn_bad_when_the_feed_stops(plant, client, name, monkeypatch):
    heard = await subscribe(client, name)
    plant.read(name, 5)
    await heard.ends_with(("Good", 5))
    with monkeypatch.context() as patch:
        patch.setattr(asyncio.StreamWriter, "write", lambda *_: None)
        await heard.ends_with(OFFLINE)
    await heard.ends_with(("Good", 5))


async def test_not_even_admin_can_change_anything(plant, client, name):
    plant.read(name, 5)
    await shows(client, f"{name}.Position", ("Good", 5))
    node = client.get_node(f"ns=2;s={name}.Position")
    for change in (
        node.write_value(1.0),
        node.set_writable(),
        node.delete(),
        node.add_reference(client.nodes.server, ua.ObjectIds.Organizes),
        client.nodes.objects.add_object(2, "new"),
        client.nodes.server.call_method(ua.NodeId(ua.ObjectIds.Server_GetMonitoredItems), 1),
    ):
        with pytest.raises(ua.uaerrors.BadServiceUnsupported):
            await change
    await shows(client, f"{name}.Position", ("Good", 5))


async def test_one_secured_endpoint_is_offered_at_the_address_that_the_client_used(plant):
    client = await plant.client(mode=None)
    await client.connect_sessionless()
    asked = ua.GetEndpointsParameters(EndpointUrl="opc.tcp://gateway.example:14840")
    (endpoint,) = await client.uaclient.get_endpoints(asked)
    await client.disconnect_sessionless()
    assert endpoint.EndpointUrl == "opc.tcp://gateway.example:14840"
    assert endpoint.SecurityPolicyUri.endswith("#Basic256Sha256")
    assert endpoint.SecurityMode == ua.MessageSecurityMode.SignAndEncrypt
    assert endpoint.Server.ApplicationUri == "urn:encoderd:line1"


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"mode": None}, ua.uaerrors.BadSecurityPolicyRejected),
        ({"mode": "Sign"}, (ConnectionError, ua.UaError)),
        ({"password": "wrong"}, ua.uaerrors.BadUserAccessDenied),
        ({"user": "Admin"}, ua.uaerrors.BadUserAccessDenied),
        ({"user": None}, (ua.uaerrors.BadIdentityTokenRejected, ua.UaError)),
    ],
)
async def test_a_wrong_login_is_refused(plant, keys, refusal):
    client = await plant.client(**keys)
    with pytest.raises(refusal):
        await client.connect()


async def test_subscriptions_and_items_are_bounded_and_private(plant, client):
    first, *_ = [
        await client.create_subscription(0, Heard()) for _ in range(sessions.MAX_SUBSCRIPTIONS)
    ]
    with pytest.raises(ua.uaerrors.BadTooManySubscriptions):
        await client.create_subscription(50, Heard())
    async with await plant.client() as other:
        (status,) = await other.uaclient.delete_subscriptions([first.subscription_id])
    assert status.name == "BadSubscriptionIdInvalid"
    node = client.get_node(ua.ObjectIds.Server_ServiceLevel)
    with pytest.raises(ua.uaerrors.BadTooManyOperations):
        await client.read_values([node] * (sessions.MAX_OPERATIONS + 1))
    for _ in range(sessions.MAX_ITEMS // 1000):
        await first.subscribe_data_change([node] * 1000)
    with pytest.raises(ua.uaerrors.BadTooManyMonitoredItems):
        await first.subscribe_data_change(node)


async def test_sessions_are_bounded(plant):
    async with contextlib.AsyncExitStack() as stack:
        with pytest.raises(ua.uaerrors.BadTooManySessions):
            for _ in range(sessions.MAX_SESSIONS + 1):
                await stack.enter_async_context(await plant.client())


@pytest.mark.parametrize(
    "garbage",
    [
        b"GET / HTTP/1.1\r\n\r\n",
        b"HELF" + struct.pack("<I", 2**31),
        b"HELF" + struct.pack("<I", 0),
        b"OPNF" + struct.pack("<I", 40) + b"\xfe" * 32,
        b"MSGF" + struct.pack("<I", 40) + bytes(32),
    ],
)
async def test_garbage_closes_only_its_own_connection(plant, client, garbage):
    reader, writer = await plant.raw()
    writer.write(garbage)
    async with asyncio.timeout(connections.LOGIN_WITHIN_S - 1):
        with contextlib.suppress(ConnectionError):
            await reader.read()
    writer.close()
    assert await client.get_namespace_index("urn:encoderd") == 2


async def test_silent_connections_lock_nobody_out(plant, client):
    dropped = plant.server.dropped_clients
    silent = [await plant.raw() for _ in range(connections.MAX_CONNECTIONS + 10)]
    async with await plant.client() as newcomer:
        for each in (client, newcomer):
            assert await each.get_namespace_index("urn:encoderd") == 2
    await until(lambda: plant.server.dropped_clients >= dropped + 10, 20)
    assert plant.server.clients <= connections.MAX_CONNECTIONS
    for _, writer in silent:
        writer.close()


@pytest.mark.long
async def test_a_connection_and_a_session_that_stay_silent_are_closed(plant, client):
    reader, writer = await plant.raw()
    idle = await plant.client()
    idle.session_timeout = 5000
    await idle.connect_sessionless()
    await idle.create_session()
    await idle.activate_session("admin", PASSWORD)
    async with asyncio.timeout(PATIENCE_S):
        with contextlib.suppress(ConnectionError):
            await reader.read()
    writer.close()
    await until(lambda: plant.server.clients == 1, PATIENCE_S)
    assert await client.get_namespace_index("urn:encoderd") == 2


async def test_a_port_in_use_is_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, capture_logs() as logs:
        bench = Bench(OpcUaOutput, tmp_path, 1, opcua={"port": taken.getsockname()[1]})
        await bench.start().ready()
        assert bench.output.child is None
        await bench.stop()
    assert "the port is in use: stop the other program, or change opcua.port" in logs[0]["event"]
