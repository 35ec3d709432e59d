"""This module starts and stops the buses, each with its encoders' pipelines and command runners."""

import asyncio
from collections.abc import Iterable, Sequence

from encoderd.bus.task import Bus
from encoderd.commands.recent import RecentCommands
from encoderd.commands.runner import CommandRunner
from encoderd.commands.sampler import CommandSampler
from encoderd.config.buses import BusConfig
from encoderd.config.encoder import EncoderConfig
from encoderd.links.hardware import Hardware
from encoderd.outputs.base import Events
from encoderd.pipeline.axes import AxisFactory
from encoderd.pipeline.calibration_writer import CalibrationWriter
from encoderd.pipeline.comparisons import Comparisons
from encoderd.pipeline.encoder import EncoderPipeline
from encoderd.runtime.logs import get_logger
from encoderd.runtime.stalls import StallWatch
from encoderd.runtime.supervise import cancel, supervise
from encoderd.status import BusStatus, EncoderStatus, GatewayStatus
from encoderd.storage.calibration import CalibrationStore

_STALL_CHECK_S = 0.5


class _RunningBus:
    """This class holds one bus and everything that stops with it."""

    def __init__(self, status: BusStatus, pipelines: dict[str, EncoderPipeline]) -> None:
        self.status = status
        self.pipelines = pipelines
        self.bus: Bus | None = None
        self.runners: dict[str, CommandRunner] = {}
        self.bus_tasks: list[asyncio.Task[None]] = []
        self.runner_tasks: dict[str, asyncio.Task[None]] = {}

    async def stop_runners(self, names: Iterable[str], grace_s: float) -> list[CommandRunner]:
        """A command that is running gets `grace_s` to end."""
        names = [name for name in names if name in self.runners]
        runners = [self.runners.pop(name) for name in names]
        tasks = [self.runner_tasks.pop(name) for name in names]
        for runner in runners:
            runner.stop()
        if tasks:
            await asyncio.wait(tasks, timeout=grace_s)
        await cancel(*tasks)
        return runners

    async def stop(self, grace_s: float) -> list[CommandRunner]:
        runners = await self.stop_runners(self.pipelines, grace_s)
        await cancel(*self.bus_tasks)
        if self.bus:
            self.bus.close()
        for pipeline in self.pipelines.values():
            pipeline.flush()
            pipeline.axis.motion.close_open_step()
        return runners

    def changed_encoders(self, config: BusConfig) -> list[EncoderConfig]:
        """Returns those of `config`, which has the same wire settings, whose other keys differ."""
        return [each for each in config.encoders if each != self.pipelines[each.name].axis.config]


class BusManager:
    """The manager keeps the running buses in step with the configuration."""

    def __init__(
        self,
        status: GatewayStatus,
        store: CalibrationStore,
        events: Events,
        hardware: Hardware,
        trace: bool = False,
    ) -> None:
        self._status = status
        self._store = store
        self._events = events
        self._hardware = hardware
        self._trace = trace
        self._stalls = StallWatch(_STALL_CHECK_S)
        self._comparisons = Comparisons()
        self._running: dict[str, _RunningBus] = {}
        self._runners: dict[str, CommandRunner] = {}
        self._recent: dict[str, RecentCommands] = {}
        self._pipelines: dict[str, EncoderPipeline] = {}

    def submit(
        self, encoder: str, command: str, payload: bytes, sender: str, waited_s: float = 0.0
    ) -> None:
        """The command may have waited for `waited_s` before the output read it."""
        if encoder in self._pipelines and encoder not in self._runners:
            # The outputs' head start is not over, and a command is owed an answer.
            self.start()
        if runner := self._runners.get(encoder):
            runner.submit(command, payload, sender, waited_s)
        elif payload:
            log = get_logger(encoder=encoder[:64])
            log.warning("not running, so its command was not executed", command=command[:64])

    def stalled(self, since: float) -> list[str]:
        """Returns the names of the buses whose tasks have made no progress since then."""
        buses = [running.bus for running in self._running.values() if running.bus]
        return [bus.status.name for bus in buses if bus.progress_at < since]

    async def stop(self, grace_s: float, keep: Sequence[BusConfig] = ()) -> list[CommandRunner]:
        """Stops what is not in `keep` as it is, and returns the runners that have been stopped.

        A bus goes on if only keys of its axes change. The commands of those axes stop all the same.
        """
        self._comparisons.stop()
        kept = {config.name: config for config in keep}
        stops = []
        leaving = []
        for name, running in self._running.items():
            config = kept.get(name)
            if config and config.wire_settings == running.status.config.wire_settings:
                names = [encoder.name for encoder in running.changed_encoders(config)]
                stops.append(running.stop_runners(names, grace_s))
            else:
                leaving.append(name)
                stops.append(running.stop(grace_s))
        stopped = await asyncio.gather(*stops)
        for name in leaving:
            del self._running[name]
        if not keep:
            self._stalls.stop()
        return [runner for runners in stopped for runner in runners]

    async def save_turns(self, runners: Sequence[CommandRunner]) -> None:
        await self._store.settle()
        for runner in runners:
            await runner.writer.save_now()

    def lay_out(
        self, buses: Sequence[BusConfig]
    ) -> tuple[list[EncoderStatus], list[EncoderStatus]]:
        """Makes `status` show `buses`, and opens nothing. Returns the changed and the removed."""
        status = self._status
        before = dict(status.encoders)
        axes = AxisFactory(self._store, buses)
        changed = set()
        for config in buses:
            if running := self._running.get(config.name):
                for encoder in running.changed_encoders(config):
                    pipeline = running.pipelines[encoder.name]
                    pipeline.flush()
                    pipeline.use_axis(axes.create(encoder, pipeline.axis))
                    if running.bus:
                        running.bus.pollers[encoder.name].driver.use_keys(encoder)
                    changed.add(encoder.name)
                running.status.config = config
            else:
                self._running[config.name] = self._prepare(config, axes)
                changed.update(encoder.name for encoder in config.encoders)
        status.buses = {config.name: self._running[config.name].status for config in buses}
        status.encoders = {
            each.name: each for bus in status.buses.values() for each in bus.encoders
        }
        removed = [each for name, each in before.items() if name not in status.encoders]
        for each in removed:
            self._runners.pop(each.name, None)
            del self._pipelines[each.name]
        self._comparisons.lay_out(self._pipelines)
        return [each for name, each in status.encoders.items() if name in changed], removed

    def start(self) -> None:
        self._stalls.start()
        self._comparisons.start()
        for running in self._running.values():
            if running.bus is None:
                bus = Bus(running.status, running.pipelines, self._hardware, self._trace)
                running.bus = bus
                running.bus_tasks.append(asyncio.create_task(supervise(bus.run, bus.log)))
            for name in running.pipelines.keys() - running.runners.keys():
                self._start_runner(running, name)

    def _prepare(self, config: BusConfig, axes: AxisFactory) -> _RunningBus:
        encoders = [EncoderStatus(each.name, config.name, each) for each in config.encoders]
        pipelines = {}
        for encoder in encoders:
            earlier = self._pipelines.get(encoder.name)
            axis = axes.create(encoder.config, earlier.axis if earlier else None)
            pipeline = EncoderPipeline(encoder, axis, self._events)
            if earlier:
                pipeline.seq = earlier.seq
            pipelines[encoder.name] = pipeline
            self._pipelines[encoder.name] = pipeline
        status = BusStatus(config.name, config, encoders, axes.has_unlisted_encoder(config))
        return _RunningBus(status, pipelines)

    def _start_runner(self, running: _RunningBus, name: str) -> None:
        assert running.bus is not None
        pipeline = running.pipelines[name]
        if name not in self._recent:
            self._recent[name] = RecentCommands(self._store.take_receipts(name))
        pipeline.bus_is_behind = running.bus.is_behind
        sampler = CommandSampler(running.bus, pipeline)
        writer = CalibrationWriter(pipeline, self._store)
        runner = CommandRunner(
            pipeline, sampler, writer, self._recent[name], self._events, self._stalls
        )
        running.runners[name] = runner
        self._runners[name] = runner
        running.runner_tasks[name] = asyncio.create_task(supervise(runner.run, pipeline.log))
        # After a reload, an encoder that is silent at rest has no record under its new keys.
        pipeline.repeat_resting_sample()
