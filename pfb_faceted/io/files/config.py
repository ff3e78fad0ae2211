"""Reading settings from a YAML file."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any

import yaml

from pfb_faceted.core.errors import OptionError
from pfb_faceted.io.files.text import read_text


def read_config(
    path: str, names: Mapping[str, Collection[str]]
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return a file's shared settings, and those that stand under each subcommand's name.

    They have their Python names, and are text or lists of text. YAML's own typing is not used: it
    would read the field 0137 as octal and 1e-3 as a string.

    Args:
        names: the settings of each subcommand.
    """
    try:
        text = read_text(path, "--config a YAML file").replace("\N{NO-BREAK SPACE}", " ")
        root = yaml.compose(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise OptionError(f"{path} is not valid YAML{where}; write `name: value` lines.") from error
    if root is None:
        return {}, {}
    if not isinstance(root, yaml.MappingNode):
        raise OptionError(f"{path} holds no settings; write `name: value` lines.")
    shared = []
    sections = {}
    for key, node in root.value:
        command = _value(key, path)
        if not (isinstance(node, yaml.MappingNode) and command in names):
            shared.append((key, node))
        elif command in sections:
            raise OptionError(f"{path} sets {command} twice; remove one.")
        else:
            sections[str(command)] = _settings(node.value, names[str(command)], path)
    return _settings(shared, sorted(set().union(*names.values())), path), sections


def _settings(
    pairs: list[tuple[yaml.Node, yaml.Node]], names: Collection[str], path: str
) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for key, node in pairs:
        name = _known_name(str(_value(key, path)), names, path)
        if name in settings:
            raise OptionError(f"{path} sets {key.value} twice; remove one.")
        if isinstance(node, yaml.SequenceNode):
            settings[name] = [_value(item, path) for item in node.value]
        else:
            settings[name] = _value(node, path)
    return settings


def _value(node: yaml.Node, path: str) -> str | None:
    if not isinstance(node, yaml.ScalarNode):
        raise OptionError(
            f"{path} is nested at line {node.start_mark.line + 1}; write `name: value` lines."
        )
    return None if not node.style and node.value in ("", "~", "null") else str(node.value)


def _known_name(key: str, names: Collection[str], path: str) -> str:
    name = key.strip().lstrip("-").lower().replace("-", "_").replace(" ", "_")
    if name not in names:
        (nearest,) = difflib.get_close_matches(name, names, n=1, cutoff=0)
        raise OptionError(
            f"{path} has the unknown setting {key!r}; the nearest is {nearest.replace('_', '-')}."
        )
    return name
