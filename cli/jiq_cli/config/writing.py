"""Options written as TOML. The standard library only reads it."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jiq_common.errors import UsageError


def toml_lines(values: Mapping[str, Any]) -> str:
    return "".join(f"{key} = {_toml(value)}\n" for key, value in values.items())


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items())
        return f"{{{pairs}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    # JSON's strings, integers and booleans are TOML's too, but for the DEL character.
    plain = value if isinstance(value, bool | int) else str(value)
    return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")


def write_config(path: Path, command: str, options: Mapping[str, Any]) -> None:
    """A configuration file that gives `command` these options."""
    write_atomically(path, f"[{command}]\n{toml_lines(options)}")


def write_atomically(path: Path, text: str) -> None:
    """A reader finds the old content or the new, and never a part."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise UsageError(f"cannot write {path}: {error.strerror}; choose another place") from None
