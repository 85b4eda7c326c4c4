"""JSON and YAML, within limits on nesting and size."""

import json
import re
from typing import Any

import yaml

from torchgiva.errors import InputError

MAX_NESTING = 32
_MAX_NODES = 100_000  # after aliases are expanded


def check_nesting(text: str) -> None:
    if text.count("[") + text.count("{") + text.count("(") <= MAX_NESTING:
        return
    depth = 0
    for token in re.finditer(r'"(?:[^"\\\n]|\\.)*+"?|[\[\](){}]', text):
        depth += (token[0] in "[({") - (token[0] in "])}")
        if depth > MAX_NESTING:
            raise InputError(f"nested deeper than the limit of {MAX_NESTING} levels: flatten it")


def parse_json(text: str) -> Any:
    check_nesting(text)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}" if "\n" in text else f"column {error.colno}"
        raise InputError(f"not valid JSON ({error.msg}, at {place}): correct it") from error
    except ValueError as error:
        raise InputError(f"not valid JSON ({error})") from error


class _TextLoader(yaml.BaseLoader):
    """Keeps every value as text, since YAML would read 1e-5 as a word and `off` as a boolean."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            name = normalize_name(key.value) if isinstance(key, yaml.ScalarNode) else None
            if name in seen:
                raise InputError(f"line {key.start_mark.line + 1}: {name!r} is given twice; keep one")
            seen.add(name)
        return super().construct_mapping(node, deep)


def _check_expansion(text: str) -> None:
    open_nodes: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    count = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, count))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, first = open_nodes.pop()
            sizes[anchor] = count - first
        if len(open_nodes) > MAX_NESTING or count > _MAX_NODES:
            raise InputError(f"past the limits of {MAX_NESTING} levels of nesting and {_MAX_NODES} values: simplify it")


def parse_yaml(text: str) -> Any:
    """Lists, mappings and text. Tabs and non-breaking spaces count as spaces."""
    text = text.expandtabs(4).replace("\xa0", " ").translate(_STRAIGHT_QUOTES)
    try:
        _check_expansion(text)
        return yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"line {mark.line + 1}: " if mark else ""
        raise InputError(f"{place}not valid YAML or JSON ({getattr(error, 'problem', error)}): correct it") from error


_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


def normalize_name(name: object) -> str:
    """A key or column name in lower case, with underscores between its words."""
    return re.sub(r"[\s\-]+", "_", str(name).strip().lower())
