"""This module holds the live state. The buses write it and the outputs read it, on one loop."""

import math
import time
from bisect import bisect_left
from collections import Counter, deque
from dataclasses import dataclass, field

from encoderd.axis.calibration import Calibration
from encoderd.axis.chain import Chain
from encoderd.config.buses import BusConfig
from encoderd.config.encoder import EncoderConfig
from encoderd.model import Alarm, AlarmRecord, CalibrationRecord, Record, Resolution

RESPONSE_BOUNDS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)
_RATE_TICKS = 10


class Rate:
    """A rate says how fast a total grew over the last ten ticks."""

    def __init__(self) -> None:
        self.per_s = 0.0
        self._totals: deque[tuple[float, float]] = deque(maxlen=_RATE_TICKS + 1)

    def tick(self, now: float, total: float) -> None:
        self._totals.append((now, total))
        then, before = self._totals[0]
        if now > then:
            self.per_s = (total - before) / (now - then)


@dataclass(eq=False, slots=True)
class EncoderStatus:
    """This is what is known about one encoder now."""

    name: str
    bus: str
    config: EncoderConfig
    online: bool = False
    resolution: Resolution | None = None
    chain: Chain | None = None
    """The arithmetic in force, which is known once the resolution is."""
    latest: Record | None = None
    """The last reading, published or not. It stays while the encoder is offline."""
    latest_at: float | None = None
    missed_at: float = -math.inf
    """When a reading may last have been lost."""
    alarms: AlarmRecord | None = None
    """None until the first reading, or until the encoder is found to be offline."""
    calibration: CalibrationRecord | None = None
    """None until the store has been read."""
    in_force: Calibration | None = None
    """The whole of the calibration that `calibration` sums up."""
    doubts: tuple[str, ...] = ()
    """Each reason to doubt the position, with its cure, in words for a technician."""
    doubt_alarms: frozenset[Alarm] = frozenset()
    """The alarms of those doubts, which may be newer than `latest`."""
    problem: str | None = None
    """The last fault, until the next reading."""
    readings: int = 0
    records: int = 0
    """How often `latest` was replaced. It stands while a command holds the readings back."""
    errors: Counter[str] = field(default_factory=Counter)
    """By `Fault.kind`."""
    overrun: int = 0
    """Frames dropped undecoded since the last tick."""
    rate: Rate = field(default_factory=Rate)
    response_counts: list[int] = field(default_factory=lambda: [0] * (len(RESPONSE_BOUNDS_S) + 1))
    """Answered polls by RESPONSE_BOUNDS_S, not cumulative; the last has no bound."""
    response_sum_s: float = 0.0

    def count_response(self, seconds: float) -> None:
        self.response_counts[bisect_left(RESPONSE_BOUNDS_S, seconds)] += 1
        self.response_sum_s += seconds


@dataclass(eq=False, slots=True)
class BusStatus:
    """This is what is known about one bus now."""

    name: str
    config: BusConfig
    encoders: list[EncoderStatus]
    has_unlisted_encoder: bool = False
    """A stored calibration shows that the line may have an encoder that the file omits."""
    open: bool = False
    problem: str | None = None
    """Why it is not open."""
    errors: Counter[str] = field(default_factory=Counter)
    """Of the bus itself: `link`, `internal`, and faults that belong to no one encoder."""
    busy_s: float = 0.0
    load: Rate = field(default_factory=Rate)
    """`per_s` is the share of the time for which the bus was in use."""


@dataclass(eq=False, slots=True)
class BrokerStatus:
    """This is the state of one broker connection and its spool."""

    connected: bool = False
    problem: str | None = None
    denial: str | None = None
    """Why the connected broker refuses records, while it does."""
    connections: int = 0
    spool_bytes: int = 0
    spool_records: int = 0
    dropped: int = 0
    """Readings that reached neither the broker nor the spool, or were pushed out of it."""


@dataclass(eq=False, slots=True)
class ServerStatus:
    """This is the state of one server."""

    address: str | None = None
    """Where it listens, or None while it does not."""
    problem: str | None = None
    clients: int = 0
    dropped_clients: int = 0
    """Connections that were closed for being idle, slow, garbled or too many."""


@dataclass(eq=False, slots=True)
class GatewayStatus:
    """This is the state of the whole gateway."""

    name: str
    buses: dict[str, BusStatus] = field(default_factory=dict)
    encoders: dict[str, EncoderStatus] = field(default_factory=dict)
    broker: BrokerStatus = field(default_factory=BrokerStatus)
    sparkplug: BrokerStatus | None = None
    """The figures of its own spool, while it is on."""
    earlier_sparkplug_dropped: int = 0
    """What it had dropped before a reload ended it. A counter in /metrics must not fall."""
    servers: dict[str, ServerStatus] = field(default_factory=dict)
    """The servers for PLCs and SCADA, by their key in the configuration."""
    started_at: float = field(default_factory=time.monotonic)

    def tick(self, now: float) -> None:
        """The daemon calls this once a second."""
        for bus in self.buses.values():
            bus.load.tick(now, bus.busy_s)
        for encoder in self.encoders.values():
            encoder.rate.tick(now, encoder.readings)
            self.broker.dropped += encoder.overrun
            encoder.overrun = 0
