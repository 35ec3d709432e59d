"""This module tells, for `encoderd check`, what an axis's keys make of its encoder."""

from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction

from encoderd.axis.chain import Chain
from encoderd.axis.tracker import TurnTracker
from encoderd.config.encoder import EncoderConfig
from encoderd.model import Resolution

_ONE_TURN = Resolution(4096, 4096)
"""This stands in for an unknown resolution. No encoder is tracked at less speed than one turn."""
_DEGREES = ("", "°", "deg", "degree", "degrees")


def describe_axis(config: EncoderConfig, readings_hz: float) -> Iterator[str]:
    chain = Chain(config, config.resolution or _ONE_TURN)
    if keys := ", ".join(_keys_as_understood(config)):
        yield keys
    if config.resolution:
        finest = " where the table is finest" if config.linearize else ""
        yield (
            f"one count is {_amount(chain.finest_count, config, 4)}{finest}; "
            f"it can tell apart {_amount(_travel(chain), config)} of travel"
        )
    else:
        yield (
            f"one turn of the encoder is {_amount(_travel(chain), config)}; "
            "the size of a count and the travel depend on the device"
        )
    if chain.tracks:
        yield _tracking(chain, readings_hz)


def axis_warnings(config: EncoderConfig) -> Iterator[str]:
    has_scale = "per_turn" in config.model_fields_set or config.linearize
    if not has_scale and config.unit.lower() not in _DEGREES:
        yield (
            f"{config.name} has a unit but no per_turn, so one turn reads as 360 {config.unit}: "
            "set per_turn to the travel of one turn"
        )
    # With `modulo`, either the turns are tracked or the wrap cannot be seen in `position`.
    if config.gear == 1 or config.range or config.modulo or config.resolution is None:
        return
    chain = Chain(config, config.resolution)
    if not chain.has_turns:
        yield (
            f"{config.name} is a single-turn encoder behind a gear, so its position wraps at "
            f"{_amount(chain.forward(chain.resolution.span), config)}: set range, or track_turns"
        )


def _keys_as_understood(config: EncoderConfig) -> Iterator[str]:
    if config.gear != 1:
        gear = config.gear
        turns = "turn" if gear.numerator == 1 else "turns"
        yield f"gear {gear.numerator} {turns} of the encoder to {gear.denominator} of the load"
    if "per_turn" in config.model_fields_set:
        # With a table, `unit` is that of its second column, and `per_turn` is in that of its first.
        unit = "before the table" if config.linearize else config.unit
        yield f"per_turn {_digits(config.per_turn, 8)} {unit}".rstrip()
    if config.range:
        yield f"range {_digits(config.range[0], 8)} to {_amount(config.range[1], config)}"
    if config.modulo:
        yield f"modulo {_amount(config.modulo, config)}"
    if config.direction:
        yield f"direction {config.direction}"


def _travel(chain: Chain) -> Fraction:
    """Returns the published travel over the encoder's range, which a table makes uneven."""
    start = chain.range_start or 0
    return chain.forward(start + chain.resolution.span) - chain.forward(start)


def _tracking(chain: Chain, readings_hz: float) -> str:
    config = chain.config
    step = TurnTracker(chain.resolution, 0).max_step
    rpm = _digits(60 * readings_hz * step / chain.counts_per_load_turn, 4)
    subject = "track_turns"
    if not config.track_turns:
        subject += f", which modulo {'turns' if config.resolution else 'may turn'} on,"
    of_load = "" if config.gear == 1 else " of the load"
    unknown = "" if config.resolution else " (more with a multi-turn encoder)"
    return f"{subject} holds up to {rpm} rpm{of_load}{unknown}, if no reading is lost"


def _amount(value: Fraction | float, config: EncoderConfig, digits: int = 8) -> str:
    return f"{_digits(float(value), digits)} {config.unit}".rstrip()


def _digits(value: float, digits: int) -> str:
    return format(Decimal(f"{value:.{digits}g}"), "f")
