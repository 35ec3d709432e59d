"""A host application on pysparkplug's codec. It holds every message to the general rules."""

import asyncio
import time
from dataclasses import dataclass

from pysparkplug import DataType, DCmd, Metric
from pysparkplug._protobuf import Payload

from tests.support.broker import MOSQUITTO

VERBS = ("NBIRTH", "NDEATH", "DBIRTH", "DDATA", "DDEATH")


@dataclass
class Heard:
    verb: str
    device: str | None
    payload: Payload
    metrics: list[Metric]
    index: int

    @property
    def values(self):
        return {metric.name: metric.value for metric in self.metrics}

    @property
    def historical(self):
        return any(metric.is_historical for metric in self.metrics)

    def property_of(self, name, key):
        properties = next(each for each in self.payload.metrics if each.name == name).properties
        return dict(zip(properties.keys, properties.values, strict=True)).get(key)


def written(*metrics, datatypes=True):
    """A command of (name, datatype, value)s."""
    now = int(time.time() * 1000)
    each = tuple(Metric(now, name, DataType[kind], value=value) for name, kind, value in metrics)
    return DCmd(now, each).encode(include_dtypes=datatypes)


class Host:
    def __init__(self, observer, group="plant1", node="line1", needs_datatypes=True):
        """Release 0.1.0 gives a metric's datatype only in the birth."""
        self._needs_datatypes = needs_datatypes
        self.mqtt = observer
        self._group = group
        self._node = node
        self._heard = []
        self._read = 0
        self._seq = None
        self._types = {}

    def topic(self, verb, device=None):
        return "/".join(filter(None, ("spBv1.0", self._group, verb, self._node, device)))

    def heard(self, verb=None, since=0):
        fresh = self.mqtt.messages[self._read :]
        self._read += len(fresh)
        for message in fresh:
            parts = message.topic.split("/")
            if parts[:2] == ["spBv1.0", self._group] and parts[2] in VERBS:  # noqa: SIM102
                if parts[3] == self._node:
                    self._heard.append(self._checked(message, parts[2], *parts[4:]))
        return [each for each in self._heard if each.index >= since and verb in (None, each.verb)]

    def wait(self, verb, match=lambda heard: True, since=0):
        def found():
            return next(filter(match, self.heard(verb, since)), None)

        return self.mqtt.wait_until(found, what=verb)

    async def expect(self, verb, match=lambda heard: True, since=0):
        return await asyncio.to_thread(self.wait, verb, match, since)

    def series(self, name, *, historical):
        metrics = [metric for each in self.heard("DDATA") for metric in each.metrics]
        return [m for m in metrics if m.name == name and m.is_historical == historical]

    def write(self, device, *metrics, **options):
        self.mqtt.publish(self.topic("DCMD", device), written(*metrics), **options)

    def ask_rebirth(self, value=True):
        self.mqtt.publish(self.topic("NCMD"), written(("Node Control/Rebirth", "BOOLEAN", value)))

    def _checked(self, message, verb, device=None):
        payload = Payload.FromString(message.payload)
        assert (device is not None) == verb.startswith("D"), (
            "tck-id-topic-structure-namespace-device-id-associated-message-types"
        )
        if verb == "NDEATH":
            assert message.qos == 1, "tck-id-payloads-ndeath-will-message-qos"
            assert not payload.HasField("seq"), "tck-id-payloads-ndeath-seq"
            assert [m.name for m in payload.metrics] == ["bdSeq"], "tck-id-topics-ndeath-payload"
        else:
            # The embedded broker delivers at the subscription's QoS, whatever was published.
            assert message.qos == 0 or not MOSQUITTO, f"tck-id-topics-{verb.lower()}-mqtt"
            assert payload.HasField("timestamp"), f"tck-id-payloads-{verb.lower()}-timestamp"
            assert payload.HasField("seq"), "tck-id-payloads-sequence-num-always-included"
            self._follow(verb, device, payload)
        metrics = [self._metric(verb, device, each) for each in payload.metrics]
        live = [each.timestamp for each in metrics if not each.is_historical]
        if verb != "NDEATH":
            assert live == sorted(live), "tck-id-operational-behavior-data-publish-dbirth-order"
        return Heard(verb, device, payload, metrics, message.index)

    def _follow(self, verb, device, payload):
        if verb == "NBIRTH":
            assert payload.seq == 0, "tck-id-topics-nbirth-seq-num"
            self._types = {}
        else:
            assert self._seq is not None, "tck-id-principles-birth-certificates-order"
            assert payload.seq == (self._seq + 1) % 256, "tck-id-payloads-sequence-num-incrementing"
        self._seq = payload.seq
        if verb == "DBIRTH":
            self._types[device] = {each.name: each.datatype for each in payload.metrics}
        elif device is not None:
            assert device in self._types, "tck-id-payloads-ddata-order"
            if verb == "DDEATH":
                del self._types[device]

    def _metric(self, verb, device, metric):
        assert metric.HasField("timestamp"), "tck-id-payloads-name-birth-data-requirement"
        assert metric.name, "tck-id-payloads-name-requirement"
        if verb == "DDATA":
            assert metric.name in self._types[device], "tck-id-topics-dbirth-metric-reqs"
            if not self._needs_datatypes:
                metric.datatype = self._types[device][metric.name]
            assert metric.datatype == self._types[device][metric.name], "Tahu's codec needs it"
        assert metric.datatype, "tck-id-payloads-metric-datatype-req"
        assert metric.WhichOneof("value") == (
            None if metric.is_null else DataType(metric.datatype).field
        ), "tck-id-operational-behavior-data-publish-dbirth-values"
        return Metric.from_pb(metric)
