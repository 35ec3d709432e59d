"""Decodes SSI as a controller in SPI mode 2 reads it.

The bits are the idle 1, the word, perhaps a 0, and the word again. The word is the position, and on
some parts status bits and a parity bit. Without those, only the bits around it show a broken wire.
"""

from typing import Literal

from encoderd.faults import BrokenWire, Corrupt, OutOfRange, show_bytes
from encoderd.model import Resolution
from encoderd.protocols.gray import from_gray

Layout = Literal["packed", "tree"]
Parity = Literal["even", "odd"]
TREE_ANGLE_PLACES = 13
TREE_TURN_PLACES = 12

_CHECK_WIRES = "check the encoder's power, and that DATA and CLOCK are connected and not swapped"


def widths(resolution: Resolution) -> tuple[int, int]:
    """Returns the number of bits of the turns and of the angle."""
    turn_count = resolution.span // resolution.counts_per_turn
    return (turn_count - 1).bit_length(), (resolution.counts_per_turn - 1).bit_length()


def stuck_high() -> BrokenWire:
    return BrokenWire(f"the data line is stuck high: {_CHECK_WIRES}")


def check_idle(data: bytes) -> None:
    """Raises BrokenWire unless a transfer begins with the idle 1."""
    if not any(data):
        raise BrokenWire(f"the data line is stuck low: {_CHECK_WIRES}")
    if not data[0] & 0x80:
        raise BrokenWire(
            f"the data line was low before the first bit ({show_bytes(data)}): check that "
            "DATA+ and DATA- are not swapped, pause_us and spi_mode"
        )


class Word:
    """Knows where one encoder's value lies in the bytes of a transfer, and what surrounds it."""

    def __init__(
        self,
        resolution: Resolution,
        layout: Layout,
        *,
        gray: bool = False,
        trailing_zero: bool | None = None,
        double_read: bool = False,
        status_bits: int = 0,
        parity: Parity | None = None,
    ) -> None:
        """A `trailing_zero` of None is not demanded, but expected between the two copies."""
        turn_bits, self._bits = widths(resolution)
        self._value_bits = turn_bits + self._bits
        self._places = self._value_bits
        self._padding = 0
        if layout == "tree":
            self._padding = TREE_ANGLE_PLACES - self._bits
            self._places = TREE_ANGLE_PLACES + (TREE_TURN_PLACES if turn_bits else 0)
        self.is_padded = self._places > self._value_bits
        """Without padding, the two layouts are the same."""
        self._status_bits = status_bits
        self._parity = parity
        self._after_position = status_bits + (parity is not None)
        self._places += self._after_position
        self._gray = gray
        self._needs_zero = bool(trailing_zero)
        ones_pass = self._parity_holds((1 << self._places) - 1)
        self._may_be_all_ones = ones_pass and not (self._needs_zero or self.is_padded)
        self._repeat_after = 0
        if double_read:
            self._repeat_after = self._places + (0 if trailing_zero is False else 1)
        self.byte_count = (1 + self._places + self._repeat_after + 1 + 7) // 8
        self.all_ones = b"\xff" * self.byte_count
        """What an open wire gives, and so does one position of a part without a trailing 0."""

    def decode(self, data: bytes) -> tuple[int, int]:
        """Returns the turns and the counts, or raises a Fault."""
        stream = int.from_bytes(data)
        after_idle = 8 * len(data) - 1
        check_idle(data)
        if data == self.all_ones and not self._may_be_all_ones:
            raise stuck_high()
        after_word = after_idle - self._places
        mask = (1 << self._places) - 1
        if self._needs_zero and (stream >> (after_word - 1)) & 1:
            raise BrokenWire(
                f"no 0 follows the word ({show_bytes(data)}): check the wires, bits and turn_bits"
            )
        word = (stream >> after_word) & mask
        if self._repeat_after and (stream >> (after_word - self._repeat_after)) & mask != word:
            raise Corrupt(
                f"the word and its repetition differ ({show_bytes(data)}): if always, check bits, "
                "turn_bits and trailing_zero; if now and then, the cable and clock_hz"
            )
        if not self._parity_holds(word):
            raise Corrupt(
                f"the word fails its parity ({show_bytes(data)}): if often, check parity, "
                "status_bits, bits and turn_bits; if now and then, the cable and clock_hz"
            )
        value, padding = divmod(word >> self._after_position, 1 << self._padding)
        if padding or value >> self._value_bits:
            raise OutOfRange(
                f"the word ({show_bytes(data)}) has more bits than are configured: "
                "check bits, turn_bits and layout"
            )
        return divmod(from_gray(value) if self._gray else value, 1 << self._bits)

    def status_in(self, data: bytes) -> list[int]:
        """Returns the status bits, in their order, of a transfer that `decode` has accepted."""
        stream = int.from_bytes(data)
        first = 8 * len(data) - 2 - self._places + self._after_position
        return [stream >> (first - index) & 1 for index in range(self._status_bits)]

    def _parity_holds(self, word: int) -> bool:
        return self._parity is None or word.bit_count() % 2 == (self._parity == "odd")
