"""Whether each doubt had a cause, judged by what was done to the encoder and to the gateway."""

import math
from bisect import bisect_right
from itertools import pairwise

from tests.soak.trace import SHORTEST_GAP_S, Mishap

_LATE_WRITE_S = 60
_DOUBTS = ("calibration_uncertain", "turns_uncertain", "position_jump")


def doubts(story, kills):
    """Returns the first record of each spell of doubt: those with a cause, and those without."""
    records = sorted(story.records, key=lambda record: record["ts"])
    causes = [*story.mishaps, *_of_orders(story), *_of_gaps(story, records, kills)]
    spells = {True: [], False: []}
    for alarm in _DOUBTS:
        times = [(each.at, _end_of(each, story)) for each in causes if each.alarm == alarm]
        before = None
        for record in records:
            at = record["ts"] / 1000
            has_cause = None
            if alarm in record["alarms"]:
                has_cause = any(began <= at <= ended for began, ended in times)
            if has_cause not in (None, before):
                spells[has_cause].append(record)
            before = has_cause
    return spells[True], spells[False]


def _is_cut_off(order):
    is_open = order.result is None or order.result.get("error") == "not_confirmed"
    return is_open and order.name != "clear_alarms"


def _of_orders(story):
    """A write may have been cut off, or a direction may have moved the encoder's own count."""
    for order in story.orders:
        if _is_cut_off(order) or (
            order.name == "direction" and order.result.get("applied") == "device"
        ):
            yield Mishap("calibration_uncertain", order.sent_at)


def _of_gaps(story, records, kills):
    """A gap may hide counted turns, or the late effect of a write that was not confirmed."""
    cut_off = [order for order in story.orders if _is_cut_off(order)]
    times = [record["ts"] / 1000 for record in records]
    if story.loses_turns:
        starts = [record for record in records if record["seq"] == 1]
        yield from (Mishap("turns_uncertain", record["ts"] / 1000) for record in starts)
    for earlier, later in pairwise(times):
        killed = bisect_right(kills, earlier) != bisect_right(kills, later)
        if killed or later - earlier > SHORTEST_GAP_S:
            if story.tracked or story.loses_turns:
                yield Mishap("turns_uncertain", later)
            if any(each.sent_at < earlier < each.answered_at + _LATE_WRITE_S for each in cut_off):
                yield Mishap("calibration_uncertain", later)


def _end_of(cause, story):
    cures = (
        order.answered_at
        for order in story.orders
        if order.sent_at > cause.at and order.has_set_position
    )
    return min(cause.undone_at, next(cures, math.inf))
