"""`--config.KEY=VALUE`, through ml_collections' `config_flags`.

The config that they change may come from a saved model, so they are set aside while the other
flags are read, and applied later.
"""

import ast
import re
from collections.abc import Sequence
from typing import Any

from absl import flags
from ml_collections import ConfigDict, config_flags

from wavets.config import LIST_KEYS, complete, default_config, flatten, kind_of, linked
from wavets.errors import WavetsError

OVERRIDE = re.compile(r"--?(?P<no>no)?config\.(?P<key>[^=]*)(=(?P<text>.*))?", re.DOTALL)
SWITCH_VALUE = re.compile(r"(?i:true|false)|1|0|None")
# Switches whose default is None, and that a config does not hold to a type.
UNTYPED_SWITCHES = ("data.dayfirst",)


def split_off(words: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The text of each override by its key, and the other words. A key's last text holds."""
    defaults = default_config()
    kinds = {key: _kind(defaults, key) for key in flatten(defaults)}
    overrides: dict[str, str] = {}
    others, rest = [], list(words)
    while rest and rest[0] != "--":
        word = rest.pop(0)
        if not (found := OVERRIDE.fullmatch(word)):
            others.append(word)
            continue
        key, text = found["key"], found["text"]
        kind = kinds.get(key, object)  # a config's file may yet register a cell that has the key
        has_value = bool(rest) and not rest[0].startswith("--")
        if found["no"]:
            if text is not None or kind not in (bool, object):
                raise WavetsError(f"{word}: --noconfig.KEY turns a switch off, and takes no value.")
            text = "False"
        elif text is None and has_value and (kind is not bool or SWITCH_VALUE.fullmatch(rest[0])):
            text = rest.pop(0)
        elif text is None and kind not in (bool, object):
            raise WavetsError(f"{word} needs a value.")
        overrides.pop(key, None)  # among keys that are tied, too, the last one holds
        overrides[key] = "True" if text is None else text
    return overrides, others + rest


def overridden(config: ConfigDict, overrides: dict[str, str]) -> ConfigDict:
    """A copy of `config`, changed by `overrides`. A key that is tied to a changed one follows."""
    config, defaults, values = linked(config), default_config(), flags.FlagValues()
    kinds = {key: _kind(defaults, key) for key in overrides}
    words = ["wavets", *(f"--config.{key}={text}" for key, text in overrides.items())]
    with config.ignore_type():  # `complete` checks the types, and names the key
        config_flags.DEFINE_config_dict("config", config, flag_values=values, sys_argv=words)
        for key, kind in kinds.items():
            values[f"config.{key}"].parser = _SettingParser(key, kind)
        values(words)
    try:
        complete(config)
    except ArithmeticError as error:
        raise WavetsError(f"A key that is tied to another cannot be worked out: {error}.") from None
    return linked(config)


def _kind(defaults: ConfigDict, key: str) -> type:
    return bool if key in UNTYPED_SWITCHES else kind_of(defaults, key)


class _SettingParser(flags.ArgumentParser):
    """Beside the spellings of `config_flags`, it takes `None`, `1e4` and `a,b` for a tuple."""

    def __init__(self, key: str, kind: type) -> None:
        self.kind, self.takes_list = kind, key.removeprefix("data.") in LIST_KEYS

    def parse(self, argument: str) -> Any:
        value = self._literal(argument)
        if self.kind is tuple:
            return tuple(value) if isinstance(value, tuple | list) else (value,)
        if self.kind is int and isinstance(value, float) and value.is_integer():
            return int(value)
        # A ConfigDict would take a dict for a group of settings.
        return argument if isinstance(value, dict) and self.kind is not object else value

    def _literal(self, text: str) -> Any:
        if self.kind is str and text != "None":
            return text
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        if self.kind is bool and text.lower() in ("1", "t", "0", "f"):
            return flags.BooleanParser().parse(text)
        try:
            return ast.literal_eval(text)
        except (ValueError, SyntaxError):
            if self.kind is float and text.lower() == "inf":
                return float(text)
            if self.kind is not tuple and not (self.takes_list and "," in text):
                return text
            inner = text[1:-1] if text[:1] + text[-1:] in ("()", "[]") else text
            return tuple(part.strip() for part in inner.split(",") if part.strip())
