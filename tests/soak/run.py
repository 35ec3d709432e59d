"""One soak: the real command between the simulated field and a broker, with faults on both sides.

The seed fixes the shafts and the draw of faults and commands; what meets what is up to the machine.
The daemon is killed only in the first half, so that the second half can show a leak.
"""

import contextlib
import json
import math
import os
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from tests.soak.faults import WIRE_FAULTS, Running, Victim, deck, network_faults, power_cut, stall
from tests.soak.field import DRAW_WIRE, Field, in_and_out
from tests.soak.losses import missing
from tests.soak.mishaps import Names, Repairs
from tests.soak.orders import Operator
from tests.soak.tap import Tap
from tests.soak.trace import Mishap, Trace, Usage
from tests.support.proxy import Proxy

_PATIENCE_S = 120
_MIN_SAMPLES = 24
_CATCH_UP_S = 2
_RELOADS = ("reload, unchanged", "reload, changed bus", "reload, bad file")


class Plan(NamedTuple):
    seed: int
    seconds: float
    refresh_hz: int
    longest_outage_s: float
    kill_every_s: float
    grace_s: float
    """Readings of this long before a kill may be lost."""
    spare_descriptors: int


class Soak:
    def __init__(self, plan, gateway):
        self.plan = plan
        self.counts = Counter()
        self.loads = []
        self.unseen = 0
        """Readings that the broker took and the subscriber did not get."""
        self._gateway = gateway
        self._running = Running()
        self._heard = self._tapped = self._log_size_at_start = 0
        self._seen = set()
        self._stalled_until = -math.inf

    def run(self):
        with contextlib.ExitStack() as stack:
            self._set_up(stack)
            self._wait_for("a reading of each encoder", lambda: self._silent_since(0))
            self._set_draw_wire_going()
            self._torment()
            self._recover()
            assert self._gateway.stop() == 0
        self.unseen = len(self._keys() - self._seen)
        return self.trace

    def _set_up(self, stack):
        broker = self._gateway.broker
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="soak-")))
        field = Field(folder, self.plan.refresh_hz, self._chance("shafts"))
        self._field = stack.enter_context(field)
        self._tap = stack.enter_context(contextlib.closing(Tap(broker.port)))
        self._proxy = stack.enter_context(contextlib.closing(Proxy(self._tap.port)))
        stack.callback(self._gateway.kill)
        self._network_faults = network_faults(broker, self._proxy)
        self._operator = Operator(field, self._chance("commands"), self._publish)
        self._names = Names(field.stories, self._chance("names"))
        self._observer = self._gateway.mqtt
        self.trace = Trace(field.stories)
        self._start()

    def _chance(self, purpose):
        return random.Random(f"{self.plan.seed} {purpose}")

    def _set_draw_wire_going(self):
        self._operator.in_doubt.add(DRAW_WIRE)
        self._wait_for("zero", lambda: sorted(self._operator.in_doubt))
        self._field.devices[DRAW_WIRE].shaft.follow(in_and_out)

    def _torment(self):
        """Each chore is a generator that yields the seconds until its next turn."""
        began = time.monotonic()
        end = began + self.plan.seconds
        repairs = Repairs(self._field, self._operator, self._running, self._note)
        chores = [self._wires(), self._network(), self._commands(), self._reloads()]
        chores += [self._kills(began + self.plan.seconds / 2), self._measure()]
        chores += [self._stalls(end), repairs.chore(self._chance("repairs"), end)]
        due = dict.fromkeys(chores, began)
        while (now := time.monotonic()) < end or self._is_unfinished():
            assert now < end + _PATIENCE_S, f"it does not read:\n{self._gateway.log[-3000:]}"
            for chore in chores:
                if due[chore] <= now:
                    due[chore] = now + next(chore, math.inf)
            self._tick()
        self._running.end_due(math.inf)

    def _is_unfinished(self):
        return len(self.trace.usage) < _MIN_SAMPLES or bool(self._operator.held)

    def _recover(self):
        operator, trace = self._operator, self.trace
        # An encoder that is only now back may show a doubt, which the operator then ends.
        faults_ended_at = time.time()
        self._wait_for("readings", lambda: self._silent_since(faults_ended_at))
        self._wait_for("results", lambda: sorted({*operator.waiting, *operator.in_doubt}))
        operator.held.update(trace.stories)
        trace.ended_at = time.time()
        self._wait_for("readings after the faults", lambda: self._silent_since(trace.ended_at))
        # What is still missing then is for the judge to tell.
        deadline = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline and not self._replayed():
            self._pass(1.0)

    def _replayed(self):
        stories = self.trace.stories.values()
        losses = [loss for story in stories for loss in missing(story, self.trace)]
        return all(loss.before_kill_s <= self.plan.grace_s for loss in losses)

    def _wires(self):
        chance, field = self._chance("wires"), self._field
        victims = [
            (bus, Victim(field.devices[keys["name"]], field.wire_of(bus)), keys["name"])
            for bus in field.entries
            for keys in bus["encoders"]
        ]
        for kind in deck(WIRE_FAULTS, chance):
            fits, fault = WIRE_FAULTS[kind]
            bus, victim, name = chance.choice([each for each in victims if fits(each[1])])
            seconds, details = chance.uniform(0.3, 4), random.Random(chance.random())
            if bus["name"] not in self._running:
                self._running.begin(bus["name"], fault(victim, details), time.monotonic() + seconds)
                self._note(kind, bus, seconds)
                story = self.trace.stories[name]
                if fault is power_cut and story.loses_turns:
                    story.mishaps.append(Mishap("turns_uncertain", time.time() + seconds))
            yield chance.uniform(0.2, 1.0)

    def _network(self):
        chance, longest_s = self._chance("network"), self.plan.longest_outage_s
        for kind in deck(self._network_faults, chance):
            yield chance.uniform(2, 2 * longest_s)
            seconds = 0.5 + longest_s * chance.random() ** 2
            self._running.begin("network", self._network_faults[kind](), time.monotonic() + seconds)
            self._note(kind)
            while "network" in self._running:
                yield 0.1

    def _commands(self):
        chance = self._chance("pace")
        while True:
            self._operator.order_any()
            yield chance.uniform(0.1, 1.0)

    def _reloads(self):
        chance = self._chance("reloads")
        for kind in deck(_RELOADS, chance):
            yield chance.uniform(3, 10)
            # Before its first line of log, SIGHUP would end it as it ends any new process.
            while self._gateway.log_size == self._log_size_at_start:
                yield 0.1
            bus = chance.choice(self._field.entries) if kind == "reload, changed bus" else None
            if bus:
                bus["encoders"][0]["silence_s"] = round(chance.uniform(1.5, 2.5), 3)
            self._configure()
            if kind == "reload, bad file":
                self._gateway.config_path.write_text("buses: [{name: half-written")
            self._gateway.process.send_signal(signal.SIGHUP)
            self._note(kind, bus, 5)

    def _stalls(self, until):
        chance = self._chance("stalls")
        yield self.plan.kill_every_s / 2
        while time.monotonic() < until:
            while not self._is_reading():
                yield 0.2
            seconds = chance.uniform(0.1, 0.5) * self.plan.kill_every_s
            self._stalled_until = time.monotonic() + seconds
            self._running.begin("process", stall(self._gateway.process), self._stalled_until)
            self.counts["SIGSTOP"] += 1
            for story in self.trace.stories.values():
                story.disturbed.append((time.time(), time.time() + seconds))
            yield seconds + chance.uniform(1, 3) * self.plan.kill_every_s

    def _kills(self, until):
        chance = self._chance("kills")
        while True:
            yield chance.uniform(0.5, 1.5) * self.plan.kill_every_s
            # A stopped process can save nothing, so a kill then would lose older readings.
            while not self._is_reading() or time.monotonic() < self._stalled_until + _CATCH_UP_S:
                yield 0.2
            is_late = time.monotonic() > until
            if self.trace.kills and is_late and not self._names.half_done:
                return
            self._operator.order_any(8)
            if chance.random() < 0.5:
                self._field.wait_for_a_write(0.5)
            time.sleep(0.2 * chance.random() ** 3)
            self._listen()
            self.counts["commands open at a kill"] += len(self._operator.waiting)
            killed = time.time()
            self._gateway.kill()
            self.trace.kills.append(killed)
            if self._names.half_done:
                self._configure()
                self._names.finish(self._operator, self._gateway.config_path)
            elif not is_late and self._names.begin(self._operator):
                self._note("rename")
            self._start()

    def _measure(self):
        while True:
            folder = Path(f"/proc/{self._gateway.process.pid}")
            pages = int((folder / "statm").read_text().split()[1])
            counts = [len(list((folder / name).iterdir())) for name in ("fd", "task")]
            if self._is_reading():
                megabytes = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
                self.trace.usage.append(Usage(time.time(), megabytes, *counts))
            self.loads.append(os.getloadavg()[0])
            yield 0.5

    def _configure(self):
        mqtt = {"port": self._proxy.port, "keepalive_s": 5}
        written, self._gateway.config_path = self._gateway.config_path, self._gateway.folder / "new"
        self._gateway.configure(*self._names.in_file(self._field.entries), mqtt=mqtt)
        self._gateway.config_path = self._gateway.config_path.replace(written)

    def _start(self):
        self._configure()
        self.trace.usage.clear()
        self._log_size_at_start = self._gateway.log_size
        self._gateway.start(env=self._field.env, wait=False)

    def _note(self, kind, bus=None, seconds=0):
        self.counts[kind] += 1
        for keys in bus["encoders"] if bus else ():
            self.trace.stories[keys["name"]].disturbed.append((time.time(), time.time() + seconds))

    def _publish(self, topic, payload):
        name, _, leaf = topic.partition("/")
        self._observer.offer(f"{self._gateway.prefix}/{self._names.now[name]}/{leaf}", payload)

    def _tick(self):
        assert self._gateway.process.poll() is None, f"it ended:\n{self._gateway.log[-3000:]}"
        self._running.end_due(time.monotonic())
        self._listen()
        self._operator.tick()
        time.sleep(0.05)

    def _pass(self, seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            self._tick()

    def _wait_for(self, what, owed):
        deadline = time.monotonic() + _PATIENCE_S
        while names := owed():
            assert time.monotonic() < deadline, f"no {what}: {names}\n{self._gateway.log[-3000:]}"
            self._pass(0.2)

    def _is_reading(self):
        """Whether the daemon's present life has published anything."""
        born = self.trace.kills[-1] + 0.25 if self.trace.kills else 0
        return len(self._silent_since(born)) < len(self.trace.stories)

    def _silent_since(self, moment):
        return sorted(
            name
            for name, story in self.trace.stories.items()
            if not any(record["ts"] / 1000 > moment for record in story.records[-50:])
        )

    def _listen(self):
        heard, tapped = self._observer.messages[self._heard :], self._tap.taken[self._tapped :]
        self._heard, self._tapped = self._heard + len(heard), self._tapped + len(tapped)
        for message in heard:
            name, leaf = self._split(message.topic)
            if leaf == "result":
                self._operator.hear(name, message.json)
            for name, record in self._records_in(message.topic, message.payload):
                self.trace.stories[name].records.append(record)
                self._operator.see(name, record)
                self._seen.add((name, record["ts"]))
        for topic, payload in tapped:
            for name, record in self._records_in(topic, payload):
                if (name, record["ts"]) not in self._seen:
                    self.trace.stories[name].records.append(record)

    def _split(self, topic):
        """Returns the encoder's first name, and the rest of the topic."""
        name, _, leaf = topic.removeprefix(f"{self._gateway.prefix}/").partition("/")
        return self._names.first.get(name), leaf

    def _records_in(self, topic, payload):
        name, leaf = self._split(topic)
        if leaf not in ("state", "history"):
            return []
        found = json.loads(payload)
        return [(name, record) for record in (found if isinstance(found, list) else [found])]

    def _keys(self):
        stories = self.trace.stories.items()
        return {(name, record["ts"]) for name, story in stories for record in story.records}
