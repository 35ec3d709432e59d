"""This module keeps what a gateway has published, and decides what `watch` may still show."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from encoderd.commission.cli_client import how_to_reach, never_published, newest_record
from encoderd.commission.followed_file import FollowedFile
from encoderd.commission.lookup import find_encoder
from encoderd.config.encoder import EncoderConfig
from encoderd.config.gateway import GatewayConfig
from encoderd.model import Quality, Record
from encoderd.outputs.mqtt.connection import Message

_TRANSIT_S = 1.0


class Health(msgspec.Struct):
    """This is the part of a `diagnostics` message that concerns one encoder or bus."""

    rate_hz: float | None = None
    errors: dict[str, int] | None = None
    problem: str | None = None
    doubts: tuple[str, ...] = ()


class _Diagnostics(msgspec.Struct):
    """This is the part of a `diagnostics` message that `watch` shows."""

    encoders: dict[str, Health] = {}
    buses: dict[str, Health] = {}


@dataclass
class EncoderView:
    """This holds what was last received about one encoder."""

    config: EncoderConfig
    bus: str
    online: bool | None = None
    record: Record | None = None
    heard_at: float = -math.inf

    @property
    def stale_after_s(self) -> float:
        """Returns the longest time that a working gateway leaves between two records."""
        publish = self.config.publish
        pauses = (
            self.config.offline_after_s or math.inf,
            publish.heartbeat_s if publish.deadband is not None else 0,
            1 / publish.max_hz if publish.max_hz else 0,
            (publish.batch_ms or 0) / 1000,
        )
        return sum(pauses) + _TRANSIT_S

    def on_message(self, kind: str, message: Message, now: float) -> None:
        if kind == "availability":
            self.online = message.payload == b"online"
            if not self.online:
                self.record = None
            return
        if message.retain:
            # A retained record may be of any age, so it is never shown.
            return
        if record := newest_record(message.payload):
            self.record = record
            self.heard_at = now


class GatewayView:
    """This holds a gateway's state as its MQTT messages show it."""

    def __init__(self, config: GatewayConfig, names: Sequence[str] = ()) -> None:
        """No `names` means all encoders."""
        for name in names:
            find_encoder(config, name)
        self.prefix = config.prefix
        self.notes: list[str] = []
        self._hint = how_to_reach(config)
        self._never_published = never_published(config)
        self.encoders = {
            encoder.name: EncoderView(encoder, bus.name)
            for bus in config.buses
            for encoder in bus.encoders
            if encoder.name in names or not names
        }
        self.broker_problem: str | None = "connecting to the broker"
        self.online: bool | None = None
        self._diagnostics = _Diagnostics()

    @property
    def topics(self) -> list[str]:
        tails = ("status", "diagnostics", "+/availability", "+/state")
        return [f"{self.prefix}/{tail}" for tail in tails]

    @property
    def headline(self) -> str:
        if self.broker_problem:
            return self.broker_problem
        if self.online is None:
            return self._never_published
        return f"{self.prefix} is {'online' if self.online else f'offline. {self._hint}'}"

    def follow(self, file: FollowedFile) -> None:
        file.refresh()
        for name, encoder in self.encoders.items():
            encoder.config = file.encoders[name]
        self.notes = [note for name, note in file.notes.items() if name in self.encoders]

    def connected(self) -> None:
        self.broker_problem = None

    def lost(self, reason: str) -> None:
        self.broker_problem = reason
        self.online = None
        self._forget()

    def on_message(self, message: Message, now: float) -> None:
        name, _, kind = message.topic.removeprefix(self.prefix + "/").rpartition("/")
        if not name:
            self._on_gateway_message(kind, message)
        elif name in self.encoders:
            self.encoders[name].on_message(kind, message, now)

    def state(self, encoder: EncoderView, now: float) -> str:
        """Returns `live`, or the reason why the encoder's record must not be shown."""
        if self.broker_problem:
            return "no broker"
        if not self.online:
            return "gateway offline"
        if encoder.online is False:
            return "offline"
        if encoder.record is None:
            return "no record yet"
        return "stale" if now - encoder.heard_at > encoder.stale_after_s else "live"

    def health(self, encoder: EncoderView) -> Health:
        """Returns the figures of the last `diagnostics`. A problem of the bus takes precedence."""
        own = self._diagnostics.encoders.get(encoder.config.name, Health())
        bus = self._diagnostics.buses.get(encoder.bus, Health())
        # Records come more often than `diagnostics`, so they show first that a doubt has ended.
        ended = encoder.record is not None and encoder.record.quality is Quality.GOOD
        doubts = () if ended else own.doubts
        return Health(own.rate_hz, own.errors, bus.problem or own.problem, doubts)

    def _on_gateway_message(self, kind: str, message: Message) -> None:
        if kind == "status":
            self.online = message.payload == b"online"
            if not self.online:
                self._forget()
            return
        with contextlib.suppress(ValueError, RecursionError):
            self._diagnostics = msgspec.json.decode(message.payload, type=_Diagnostics)

    def _forget(self) -> None:
        self._diagnostics = _Diagnostics()
        for encoder in self.encoders.values():
            encoder.record = None
