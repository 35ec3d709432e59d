"""These models hold the top level of the configuration: the gateway itself and its outputs."""

import os
import re
import socket
from itertools import combinations
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SecretStr,
    SerializeAsAny,
    field_validator,
    model_validator,
)

from encoderd.config.base import MAX_NAME, ConfigModel, Host, KeyFault, Name
from encoderd.config.buses import BusConfig
from encoderd.config.encoder import EncoderConfig
from encoderd.config.servers import ModbusServerConfig, OpcUaConfig, ServerConfig

MAX_BUSES = 256
MAX_ENCODERS = 2048
_SIMULATED_SUFFIX = "-sim"


def _check_prefix(prefix: str) -> str:
    prefix = prefix.rstrip("/")
    has_reserved_character = re.search(r"^\$|[+#]", prefix)
    if not 1 <= len(prefix) <= 512 or not prefix.isprintable() or has_reserved_character:
        raise ValueError("must be a topic of up to 512 characters without + or #, and no $ first")
    return prefix


Prefix = Annotated[str, AfterValidator(_check_prefix)]


def _section_from_boolean(value: object) -> object:
    """Reads `true` as a section with its defaults, and `false` as no section."""
    word = str(value).lower() if isinstance(value, str | bool) else None
    if word in ("true", "yes", "on"):
        return {}
    return None if word in ("false", "no", "off") else value


class TlsConfig(ConfigModel):
    """This model names the certificate files for a TLS connection to the broker."""

    ca_file: Path | None = None
    """The authority that signed the broker's certificate. Default: those of the system."""
    cert_file: Path | None = None
    """A client certificate."""
    key_file: Path | None = None
    """Its key, unless that is in cert_file."""


class MqttConfig(ConfigModel):
    """This model says how to reach the broker, and how records are published on it."""

    host: Host = "localhost"
    port: int | None = Field(None, ge=1, le=65535)
    """Default: 1883, or 8883 with tls."""
    prefix: Prefix | None = None
    """Default: encoderd/<name>."""
    client_id: str | None = Field(None, min_length=1, max_length=256)
    """Default: encoderd-<name>."""
    username: str | None = Field(None, max_length=4096)
    password: SecretStr | None = None
    password_file: Path | None = None
    """A file whose first line is the password."""
    tls: TlsConfig | None = None
    """`true`, or the certificate files."""
    keepalive_s: int = Field(10, ge=1, le=65535)
    qos: int = Field(0, ge=0, le=2)
    """The QoS of state records. Other messages use QoS 1."""
    retain: bool = False
    """Retains state records. Leave it off: a new subscriber would take an old one as current."""
    version: Literal["auto", "5", "3.1.1"] = "auto"
    """The MQTT version. `auto` uses 5 if the broker supports it, and otherwise 3.1.1."""
    max_payload_bytes: int = Field(64_000, ge=512, le=1_000_000)
    """Batches and history are split to this length, or less where the broker demands it."""
    max_inflight: int = Field(20, ge=1, le=65535)
    """How many messages may await acknowledgement. An MQTT 5 broker states its own limit."""

    _switches = field_validator("tls", mode="before")(_section_from_boolean)

    @field_validator("version", mode="before")
    @classmethod
    def _version_as_text(cls, value: object) -> object:
        return "5" if str(value) in ("5", "5.0") else value

    @property
    def tcp_port(self) -> int:
        return self.port or (8883 if self.tls else 1883)


class SpoolConfig(ConfigModel):
    """This model limits the disk space for records that wait for the broker."""

    max_mb: float = Field(64, ge=0, le=1_000_000)
    """Disk space for records that the broker has missed. 0 turns store-and-forward off."""
    replay_per_s: float | None = Field(None, ge=1, le=10_000_000)
    """Records a second on history. Default: 5000, or three times the live rate if that is more."""


class HttpConfig(ConfigModel):
    """This model says where the status page and the metrics are served."""

    host: Host = "127.0.0.1"
    """The address to listen on. 0.0.0.0 lets other computers connect."""
    port: int = Field(9410, ge=0, le=65535)


class SparkplugConfig(ConfigModel):
    """This model holds the gateway's identity as a Sparkplug B edge node."""

    group: Name
    node: Name | None = None
    """Default: the gateway's name."""
    primary_host: Name | None = None
    """Publish only while this host application is online."""


class HomeAssistantConfig(ConfigModel):
    """This model says where Home Assistant looks for discovery messages."""

    discovery_prefix: Prefix = "homeassistant"


def _host_name() -> str:
    return re.sub(r"[/+#]", "-", socket.gethostname())[:MAX_NAME] or "encoderd"


def _state_dir() -> Path:
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(":")[0])
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(home, "encoderd")


class GatewayConfig(ConfigModel):
    """This model is a whole configuration file."""

    name: Name = Field(default_factory=_host_name)
    """Default: the host name."""
    state_dir: Path = Field(default_factory=_state_dir)
    """For calibration and spool. Default: $STATE_DIRECTORY, else ~/.local/state/encoderd."""
    mqtt: MqttConfig = Field(default_factory=MqttConfig)
    spool: SpoolConfig = Field(default_factory=SpoolConfig)
    http: HttpConfig | None = None
    """The status page, /metrics and /healthz."""
    sparkplug: SparkplugConfig | None = None
    home_assistant: HomeAssistantConfig | None = None
    modbus_server: ModbusServerConfig | None = None
    """Registers for PLCs."""
    opcua: OpcUaConfig | None = None
    """An OPC UA server for PLCs and SCADA."""
    buses: tuple[SerializeAsAny[BusConfig], ...] = Field(min_length=1, max_length=MAX_BUSES)

    _switches = field_validator("http", "home_assistant", "opcua", mode="before")(
        _section_from_boolean
    )

    @field_validator("modbus_server", mode="before")
    @classmethod
    def _has_slots(cls, value: object) -> object:
        section = _section_from_boolean(value)
        if section == {}:
            raise ValueError("needs `slots`, as in modbus_server: {slots: {boom: 0, gate: 1}}")
        return section

    @model_validator(mode="after")
    def _ports_are_distinct(self) -> Self:
        """Which of two servers gets a port would otherwise be left to chance."""
        servers = [(key, each) for key, each in self if isinstance(each, HttpConfig | ServerConfig)]
        for (first_key, first), (key, second) in combinations(servers, 2):
            shares_address = first.host == second.host or "0.0.0.0" in (first.host, second.host)
            if first.port and first.port == second.port and shares_address:
                raise KeyFault(key, f"`{first_key}` has port {first.port} too: give each its own")
        return self

    @property
    def prefix(self) -> str:
        return self.mqtt.prefix or f"encoderd/{self.name}"

    @property
    def client_id(self) -> str:
        return self.mqtt.client_id or f"encoderd-{self.name}"

    @property
    def spool_share_mb(self) -> float:
        """Sparkplug has a spool of its own, and `spool.max_mb` holds for the two together."""
        return self.spool.max_mb / (2 if self.sparkplug else 1)

    @property
    def encoders(self) -> dict[str, EncoderConfig]:
        return {encoder.name: encoder for bus in self.buses for encoder in bus.encoders}

    @property
    def is_simulated(self) -> bool:
        """Says whether this is the copy that `simulated` returns."""
        return (self.mqtt.client_id or "").endswith(_SIMULATED_SUFFIX)

    def simulated(self) -> Self:
        """Returns a copy with other names, so a simulation cannot pass for the real gateway."""
        mqtt = {
            "prefix": self.prefix + _SIMULATED_SUFFIX,
            "client_id": self.client_id + _SIMULATED_SUFFIX,
        }
        sparkplug = self.sparkplug
        if sparkplug and sparkplug.node:
            sparkplug = sparkplug.model_copy(update={"node": sparkplug.node + _SIMULATED_SUFFIX})
        return self.model_copy(
            update={
                "name": self.name + _SIMULATED_SUFFIX,
                "mqtt": self.mqtt.model_copy(update=mqtt),
                "sparkplug": sparkplug,
                "modbus_server": self.modbus_server and self.modbus_server.simulated(),
                "opcua": self.opcua and self.opcua.simulated(),
            }
        )
