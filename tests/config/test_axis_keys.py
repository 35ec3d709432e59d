"""The keys of an axis, as people type and save them."""

import textwrap
from fractions import Fraction

import pytest

from encoderd.gateway.load import load_config
from tests.config.files import AXES, BOOM, fault, loaded, plant

HEAD = """\
buses:
  - name: rs485
    port: /dev/ttyUSB0
    encoders:
      - {name: other, driver: blue-modbus, address: 9}
      - name: boom
        driver: blue-modbus
"""
TABLE_FORM = "as `- [1000, 800]`"
COMMA = "decimal point, not a comma"


def block(keys):
    """The keys begin on line 8."""
    return HEAD + textwrap.indent(keys, " " * 8)


@pytest.mark.parametrize("form", [block, lambda keys: plant(f"{BOOM}, {keys}")])
@pytest.mark.parametrize(
    ("typed", "gear"),
    [
        ("143:17", "143/17"),
        ("143 / 17", "143/17"),
        ("5:1", "5"),
        ("'1 : 5'", "1/5"),
        ("2.1", "2.1"),
    ],
)
def test_a_gear_is_an_exact_fraction(form, typed, gear):
    assert loaded(form(f"gear: {typed}")).buses[0].encoders[-1].gear == Fraction(gear)


@pytest.mark.parametrize(
    "table",
    [
        " [[0,0],[10,5]]",
        "\n  - [0, 0]  # 1, 2\n  # 5 5\n  - [10, 5]",
        "\n- - 0\n  - 0\n- - 10\n  - 5",
        "\n  [\n    [0, 0],\n    [10, 5]\n  ]",
        "\n  [[0, 0],\n   [10, 5]]",
        "\n  - [0, 0]\n  - [10, 5]\nrange:\n  [0, 5]\n# gear: 1 : 5",
    ],
)
def test_a_table_may_have_any_layout_of_yaml(table):
    assert loaded(block(f"linearize:{table}")).encoders["boom"].linearize == ((0, 0), (10, 5))


@pytest.mark.parametrize(
    ("keys", "line", "cure"),
    [
        ("gear: 0", 8, "must be above 0"),
        ("gear: -5", 8, "`direction: ccw`"),
        ("gear: 2,5", 8, COMMA),
        ("gear: 1 : 5", 8, "without spaces"),
        ("gear: 143: 17", 8, "without spaces"),
        ("range: [0,5, 85]", 8, COMMA),
        ("range: [0,5; 85]", 8, COMMA),
        ("range: [0, 4,500]", 8, "no mark between thousands"),
        ("range: [\u22125, 85]", 8, "plain minus"),
        ("range: [0 mm, 45 mm]", 8, "leave out the unit"),
        ("range: 0..100", 8, "as in [min, max]"),
        ("range: {min: 0, max: 100}", 8, "as in [min, max]"),
        ("range: [85, -5]", 8, "min below max"),
        ("range: [0, 1e7]", 8, "repeats itself after 4096"),
        ("modulo: 360\nrange: [0, 9]", 9, "remove one"),
        ("range: [0, 9]\ntrack_turns: true", 9, "remove it"),
        ("modulo: 7\ntrack_turns: false", 9, "Remove this key"),
        ("modulo: 9\nlinearize: [[0, 0], [1, 1]]", 9, "remove one"),
        ("linearize:\n  - [0, 0]\n  - [5, 5]\n  - [6, 5]", 11, "published values must rise"),
        ("linearize:\n  - [0, 0]\n  - [1,5, 2]", 10, COMMA),
        ("linearize:\n  0\t0\n  1000,5\t800", 9, TABLE_FORM),
        ("linearize:\n  mm;l\n  0;0\n  1000;800", 10, TABLE_FORM),
        ("linearize:\n-5,0\n1000,800", 9, TABLE_FORM),
        ("linearize:\n  - [0, 0]\n  - 1000, 800", 10, TABLE_FORM),
        ("linearize:\n  [0, 0]\n  [1000, 800]", 9, TABLE_FORM),
        ("linearize: [0, 0, 1000, 800]", 8, TABLE_FORM),
        ("linearize: table.csv", 8, TABLE_FORM),
        ("linearize: [[0, 0]]", 8, "2 to 1,000 pairs"),
        pytest.param(f"linearize: {[[n, n] for n in range(1001)]}", 8, "may have 1,000", id="long"),
        ("compare: other", 8, "{with: boom, within: 0.5}"),
        ("compare: {with: boom, within: 1}", 8, "the other encoder's name"),
        ("compare: {with: otter, within: 1}", 8, "did you mean 'other'"),
        ("compare: {with: other, within: 0,5}", 8, COMMA),
        ("unit: mm\ncompare: {with: other, within: 1}", 9, "the same unit"),
    ],
)
def test_a_fault_names_its_line_and_the_cure(keys, line, cure):
    message = fault(block(keys))
    assert message.startswith(f"{line}: ") and cure in message


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ("gear: 2,5", COMMA),
        ("gear: 1 : 5", "without spaces"),
        ("range: 0,100", "in brackets"),
        ("compare: {with: jib, within: 1}", "there is none to choose from"),
    ],
)
def test_a_fault_between_braces(keys, cure):
    message = fault(plant(f"{BOOM}, {keys}"))
    assert message.startswith("4: ") and cure in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("path", AXES, ids=lambda path: path.name)
def test_an_example_that_was_saved_on_windows(tmp_path, path, encoding):
    saved = tmp_path / path.name
    saved.write_text(path.read_text(), encoding, newline="\r\n")
    assert load_config(saved).buses == load_config(path).buses
