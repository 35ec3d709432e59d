"""This module builds a tree from a YAML document. Each value keeps its text and its line."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ruamel.yaml import events as yaml

from encoderd.config.problems import COMMA_OR_THOUSANDS, MAX_SHOWN, Problems, quoted
from encoderd.config.syntax import TAB_WIDTHS, BadSyntax, events, fewest_nodes, tidy
from encoderd.config.text import DAMAGED_CHARACTER, MAX_BYTES, TOO_LARGE
from encoderd.config.variables import VariableExpander, hide_braces

MAX_LEVELS = 64
MAX_NODES = 100_000
MAX_VALUE = 16_384
_TOO_MANY_NODES = f"has more than {MAX_NODES:,} nodes, with aliases expanded"
_NULLS = ("null", "Null", "NULL", "~")
_PLAIN_TAG = re.compile(r"tag:yaml\.org,2002:(str|int|float|bool|null|map|seq)")
_CURLY_QUOTES = "“”„‘’‚«»"


@dataclass(slots=True)
class YamlNode:
    """This is one value of a YAML document: a text, a list or a section."""

    line: int
    """This is the line of the value's key, if it has one."""
    value: "str | list[YamlNode] | dict[str, YamlNode]"
    null: bool = False
    broken: bool = False
    """This is true if a problem with the value has been reported. The value then means nothing."""

    def get(self, key: str) -> "YamlNode | None":
        return self.value.get(key) if isinstance(self.value, dict) else None

    def text_of(self, key: str) -> str | None:
        child = self.get(key)
        return child.value if child and isinstance(child.value, str) and not child.broken else None

    def line_of(self, key: str) -> int:
        return (self.get(key) or self).line


def parse_tree(text: str, problems: Problems) -> YamlNode:
    """Records the problems that it finds. Raises ConfigError only if no tree can be built."""
    if len(text) > MAX_BYTES:
        raise problems.fatal(None, TOO_LARGE)
    text = hide_braces(tidy(text, problems))
    if len(text) > MAX_NODES and fewest_nodes(text) > MAX_NODES:
        raise problems.fatal(None, _TOO_MANY_NODES)
    if not problems.found:
        try:
            return _TreeBuilder(events(text), problems).document()
        except BadSyntax as error:
            raise problems.fatal(error.line, str(error)) from None
    # The file has tabs, which are reported. Try the usual tab widths to find its other problems.
    tab_faults = len(problems.found)
    for width in TAB_WIDTHS if tab_faults < MAX_SHOWN else ():
        try:
            return _TreeBuilder(events(text.expandtabs(width)), problems).document()
        except BadSyntax:
            del problems.found[tab_faults:]
    first = problems.found[0]
    raise problems.fatal(first.line, first.cause)


def is_secret(key: str) -> bool:
    return re.search("pas+w|pwd|secret|^pass$", key.lower()) is not None and "file" not in key


class _TreeBuilder:
    """This builds the tree from the parser's events, within the limits on size and depth."""

    def __init__(self, stream: Iterator[Any], problems: Problems) -> None:
        self._stream = stream
        self._problems = problems
        # Each anchor keeps its node count and depth, so that an alias counts as a full copy.
        self._anchors: dict[str, tuple[YamlNode, int, int]] = {}
        self._nodes = 0
        self._deepest = 0
        self._variables = VariableExpander(problems)

    def document(self) -> YamlNode:
        documents = []
        for event in self._stream:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self._stream), 0, "")
                if node.value != "":
                    documents.append(node)
                if len(documents) > 1:
                    raise self._problems.fatal(
                        event.start_mark.line + 1, "a second document begins: remove this ---"
                    )
        return documents[0] if documents else YamlNode(1, {})

    def _node(self, event: Any, level: int, key: str) -> YamlNode:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event.anchor, line, level)
        nodes_before = self._nodes
        deepest_outside = self._deepest
        self._deepest = 0
        is_scalar = isinstance(event, yaml.ScalarEvent)
        self._count(1, level + (not is_scalar), line)
        if is_scalar:
            node = self._scalar(event, line, key)
        elif is_secret(key) and isinstance(event, yaml.MappingStartEvent):
            # Any message about what is inside would quote the password.
            raise self._problems.fatal(line, "a password that has { or ': ' needs quotes")
        elif isinstance(event, yaml.MappingStartEvent):
            node = YamlNode(line, self._mapping(level + 1, bool(event.flow_style)))
        else:
            node = YamlNode(line, [self._node(item, level + 1, key) for item in self._until_end()])
        if event.ctag is not None and not _PLAIN_TAG.fullmatch(str(event.tag)):
            node = self._broken(line, "a value that begins with ! needs quotes")
        if event.anchor:
            self._anchors[event.anchor] = node, self._nodes - nodes_before, self._deepest - level
        self._deepest = max(self._deepest, deepest_outside)
        return node

    def _until_end(self) -> Iterator[Any]:
        for event in self._stream:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield event

    def _count(self, nodes: int, level: int, line: int) -> None:
        self._nodes += nodes
        self._deepest = max(self._deepest, level)
        if level > MAX_LEVELS:
            raise self._problems.fatal(line, f"is nested more than {MAX_LEVELS} levels deep")
        if self._nodes > MAX_NODES:
            raise self._problems.fatal(line, _TOO_MANY_NODES)

    def _broken(self, line: int, cause: str) -> YamlNode:
        self._problems.add(line, cause)
        return YamlNode(line, "", broken=True)

    def _alias(self, anchor: str, line: int, level: int) -> YamlNode:
        if anchor not in self._anchors:
            self._count(1, level, line)
            cause = "this alias has no finished anchor above it; text that begins with * "
            return self._broken(line, cause + "needs quotes")
        node, nodes, levels = self._anchors[anchor]
        self._count(nodes, level + levels, line)
        return replace(node, line=line)

    def _scalar(self, event: Any, line: int, key: str) -> YamlNode:
        # JSON writes a character beyond U+FFFF as two escapes, which ruamel leaves apart.
        text: str = event.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        plain = not event.style
        if len(text) > MAX_VALUE:
            return self._broken(line, f"a value may have at most {MAX_VALUE:,} characters")
        if DAMAGED_CHARACTER.search(text):
            return self._broken(line, "a character is damaged: retype it, and save as UTF-8")
        if plain and text:
            if event.end_mark.line >= line:
                cause = "this line continues the value above: check its indentation, and that "
                return self._broken(event.end_mark.line + 1, cause + "a space follows each colon")
            if re.search(r"(?i)\spassword[:=]", text) and not is_secret(key):
                return self._broken(line, "the password needs a line of its own, or a comma first")
            if text[0] in _CURLY_QUOTES:
                return self._broken(line, 'has typographic quotes: type straight ones (")')
        if "$" not in text:
            return YamlNode(line, text, null=plain and text in _NULLS)
        expanded = self._variables.expand(text, line, is_secret(key))
        return YamlNode(line, "", broken=True) if expanded is None else YamlNode(line, expanded)

    def _mapping(self, level: int, flow: bool) -> dict[str, YamlNode]:
        own: dict[str, YamlNode] = {}
        merged: dict[str, YamlNode] = {}
        last_key = ""
        last_end = -1
        for key_event in self._until_end():
            key_node = self._node(key_event, level, last_key)
            key = key_node.value
            line = key_node.line
            event = next(self._stream)
            node = self._node(event, level, key if isinstance(key, str) else "")
            node.line = line
            # In {a: 0,5} the comma ends the value, and 5 becomes a key.
            cut_off = flow and last_key in own and node.value == ""
            if key_node.broken:
                continue
            if not isinstance(key, str):
                self._problems.add(line, "a key must be a word; text in { } or [ ] needs quotes")
            elif cut_off and is_secret(last_key):
                own[last_key] = self._broken(line, "a password with a comma needs quotes")
                continue
            elif cut_off and key[:1].isdigit() and key_event.start_mark.index == last_end + 1:
                own[last_key] = self._report_cut_number(last_key, own[last_key], key)
                continue
            elif key == "<<":
                merged = self._merged(node) | merged
            elif key in own:
                first = own[key].line
                self._problems.add(line, f"{shown_key(key)} is given twice; first on line {first}")
            else:
                own[key] = node
            last_key = str(key)
            last_end = event.end_mark.index
        return merged | own

    def _report_cut_number(self, key: str, head: YamlNode, tail: str) -> YamlNode:
        """Reports a number that a comma has cut in two, with both parts as they were typed."""
        if head.broken:
            return head
        typed = quoted(f"{head.value},{tail}") if isinstance(head.value, str) else "its value"
        hint = COMMA_OR_THOUSANDS
        if key == "range":
            hint = "put its two numbers in brackets, as in [min, max]"
        return self._broken(head.line, f"{key}: {typed} is cut at the comma: {hint}")

    def _merged(self, node: YamlNode) -> dict[str, YamlNode]:
        merged: dict[str, YamlNode] = {}
        for source in node.value if isinstance(node.value, list) else [node]:
            if isinstance(source.value, dict):
                merged = source.value | merged
            elif not source.broken:
                self._problems.add(node.line, "<< takes the alias of a section, or a list of them")
        return merged


def shown_key(key: str) -> str:
    """Quotes a key for a message. A password that a missing space joined to it is cut off."""
    return quoted(re.sub(r"(?s)([:=\s]).+", r"\1...", key) if is_secret(key) else key)
