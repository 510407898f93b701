"""Reading a TOML file as editors really save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from jiq_common.errors import UsageError

MAX_BYTES = 1 << 20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CURES = {
    r"[“”‘’]": 'use straight quotes: "text"',
    r"=\s*\d+,\d+\s*(#|$)": "write numbers with a decimal point and no commas",
    r'"[^"]*\\': "in double quotes a backslash escapes; use 'single quotes'",
    r"=\s*(True|False|TRUE|FALSE|yes|no|on|off)\s*(#|$)": "write true or false",
    r"^\s*(;|//)": "comments begin with #",
    r"^\s*[\w-]+\s*:": "write key = value",
    r"=\s*[^\s\"'\[{]": 'put text, addresses and durations in quotes, as in key = "50ms"',
}


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, or a `UsageError` with the line, the cause and the cure."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(data) > MAX_BYTES:
        raise UsageError(f"{path} is larger than {MAX_BYTES >> 20} MiB; is it the right file?")
    text = re.sub(r"\r+\n|\r", "\n", _decode(data, path)).rstrip("\x1a")
    try:
        return tomllib.loads(_plain_spaces(text))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(_explain(str(error), text, path)) from None
    except (RecursionError, ValueError):
        raise UsageError(f"{path} nests too deeply or holds too long a number") from None


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        pass
    # Which legacy code page it is cannot be known, but inside a comment it does not matter.
    text = data.decode(encoding, errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        if "\ufffd" in _CODE.match(line)[0]:  # type: ignore[index]
            raise UsageError(f"{path}, line {number}: not UTF-8 text; save the file as UTF-8")
    return text


_STRING = r'"""(?s:\\.|[^\\])*?"""|' + r"'''(?s:.*?)'''|" + r'"(?:\\.|[^"\\\n])*"|' + r"'[^'\n]*'"
_CODE = re.compile(rf"(?:{_STRING}|[^#])*+")


def _plain_spaces(text: str) -> str:
    """Text pasted from a web page has no-break spaces. Outside strings they can only be spaces."""
    return re.sub(
        rf"({_STRING}|#.*)|[\u00a0\u200b\u202f\ufeff]", lambda match: match[1] or " ", text
    )


def _explain(problem: str, text: str, path: Path) -> str:
    cause, _, place = problem.partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1][:200]
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        cure = "set each key and table once, and make a list of several values"
    else:
        cures = (cure for pattern, cure in _CURES.items() if re.search(pattern, line))
        cure = next(cures, "write key = value, [table] or # comment, and close quotes and brackets")
    cause = cause[:1].lower() + cause[1:]
    return f"{path}, line {number}: {cause} in {line.strip()[:60]!r}; {cure}"
