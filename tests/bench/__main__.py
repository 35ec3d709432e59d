"""This program runs the chosen benchmarks on the present code and on the release."""

import argparse
import os
import platform
import resource
import shlex
import shutil
import sys
import time
from pathlib import Path

from tests.bench import brokers, cost, modbus_tcp, opcua, plcs, polled, pythons, streamed
from tests.bench.figures import PRESENT, print_headings
from tests.bench.stage import Stage
from tests.release import installed
from tests.support.broker import MOSQUITTO
from tests.support.daemon import ENCODERD

BENCHMARKS = {
    "cost": cost.cost,
    "modbus": polled.modbus,
    "modbus-tcp": modbus_tcp.modbus_tcp,
    "dying": polled.dying,
    "plcs": plcs.plcs,
    "opcua": opcua.opcua,
    "streams": streamed.streams,
    "batched": streamed.batched,
    "lines": streamed.lines,
    "axis": cost.axis,
    "tformat": polled.tformat,
    "amt21": polled.amt21,
    "can": streamed.can,
    "many": polled.many,
    "thousands": polled.thousands,
    "small": polled.small,
    "replay": streamed.replay,
    "overload": streamed.overload,
    "mqtt5": brokers.mqtt5,
    "refused": brokers.refused,
}
QUICK = ("cost", "modbus", "streams", "can", "small")
TARGETS = ("batched", "lines", "streams", "modbus", "small", "axis", "thousands")


def _processor_ticks():
    """The ticks in which the processors worked, and those that the hypervisor took."""
    user, nice, system, _, _, irq, softirq, stolen = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return user + nice + system + irq + softirq, stolen


def _options():
    parser = argparse.ArgumentParser(prog="make bench ARGS=")
    add = parser.add_argument
    add("benchmarks", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; default: all")
    add("--quick", action="store_true", help="only against the release, in about two minutes")
    add("--targets", action="store_true", help="only what has a target")
    add("--rounds", type=int, help="default: 5, or 3 with --quick or --targets")
    add("--python", metavar="PATH", help="install both versions for this Python, and run those")
    add("--no-release", action="store_true", help=f"leave out release {installed.COMMIT}")
    add("--modpoll", metavar="PATH", help="modpoll, in an environment of its own")
    add("--mqmgateway", metavar="PATH", help="mqmgateway's modmqttd")
    add("--wrap", default="", metavar="COMMAND", help="a profiler; it implies --no-release")
    options = parser.parse_args()
    if unknown := set(options.benchmarks) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    if options.rounds is None:
        options.rounds = 3 if options.quick or options.targets else 5
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if options.python and not shutil.which(options.python):
        parser.error(f"no such Python: {options.python}")
    usual = QUICK if options.quick else BENCHMARKS
    options.benchmarks = options.benchmarks or (TARGETS if options.targets else usual)
    return options


def _commands(options):
    """The command of each version of encoderd that takes part."""
    python = options.python
    present = pythons.present(python) if python else [ENCODERD]
    commands = {PRESENT: [*shlex.split(options.wrap), *present]}
    if not (options.no_release or options.wrap):
        try:
            commands[installed.COMMIT] = (
                pythons.release(python) if python else [installed.command()]
            )
        except installed.NoHistory as error:
            sys.exit(f"{error}\nTo measure the present code alone, add --no-release.")
    return commands


def _run(name, stage):
    print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
    print_headings(list(stage.commands))
    ticks = _processor_ticks()
    drops = stage.broker_drops
    began = time.monotonic()
    BENCHMARKS[name](stage)
    took_s = time.monotonic() - began
    busy, stolen = (now - then for then, now in zip(ticks, _processor_ticks(), strict=True))
    share = stolen / (busy + stolen)
    print(f"  (in {took_s:.0f} s; the hypervisor took {share:.0%} of the processor time)")
    if stage.broker_drops > drops:
        print("  (the subscriber fell behind, and the broker dropped messages)")


def main():
    options = _options()
    if not MOSQUITTO:
        sys.exit("The benchmarks need Mosquitto: apt-get install mosquitto")
    commands = _commands(options)
    python = pythons.describe(options.python or sys.executable)
    machine = f"{os.cpu_count()} {platform.machine()} cores, {python}"
    print(f"{machine}, load {os.getloadavg()[0]:.1f}. Median and range of {options.rounds} rounds.")
    # The largest plant has more pseudo-terminals than the usual limit allows.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 8192), most_files))
    stage = Stage(options, commands)
    try:
        for name in options.benchmarks:
            _run(name, stage)
    finally:
        stage.close()


if __name__ == "__main__":
    main()
