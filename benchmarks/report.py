"""Each benchmark's section of docs/benchmarks.md."""

import fcntl
import os
import platform
import re
import sys
import tomllib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks import headlines
from benchmarks.support.compiled import source_digest
from hatch_build import TREE

QUICK = "--quick" in sys.argv
PAGE = TREE / ("build/quick" if QUICK else "docs") / "benchmarks.md"
MOST_STOLEN = 0.03
_AT_START = psutil.cpu_times()


def table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def verdict(met: bool) -> str:
    return "yes" if met else "**no**"


def millis(seconds: float) -> str:
    return f"{seconds * 1e3:,.0f} ms"


def picture(name: str) -> Path:
    """Where the page's `img/NAME` is drawn."""
    (PAGE.parent / "img").mkdir(parents=True, exist_ok=True)
    return PAGE.parent / "img" / name


def publish(name: str, markdown: str) -> None:
    """Print a section, which starts with a heading, and put it on the page."""
    print(markdown, flush=True)
    section = f"{markdown.strip()}\n\n{_disturbance()}{_stamp(name)}"
    PAGE.parent.mkdir(parents=True, exist_ok=True)
    with PAGE.open("a+", encoding="utf-8") as page:
        fcntl.flock(page, fcntl.LOCK_EX)
        page.seek(0)
        text = with_headlines(with_section(page.read(), name, section))
        page.truncate(0)
        page.write(text)


def is_current(name: str) -> bool:
    """Whether the page has this section as this kind of machine measured it for this source."""
    return PAGE.exists() and _stamp(name) in PAGE.read_text(encoding="utf-8")


def with_section(text: str, name: str, markdown: str) -> str:
    start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
    section = f"{start}\n{markdown}\n{end}"
    old = re.search(f"{re.escape(start)}.*?{re.escape(end)}", text, re.DOTALL)
    return text.replace(old[0], section) if old else f"{text}\n{section}\n"


def with_headlines(text: str) -> str:
    return with_section(text, "headlines", table(["What", "Figure"], headlines.rows(text)))


def _stamp(name: str) -> str:
    version = tomllib.loads((TREE / "pyproject.toml").read_text())["project"]["version"]
    processor = platform.processor() or platform.machine()
    with suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return (
        f"<sub>`make bench ARGS={name}`: jiq {version}, {os.cpu_count()} cores ({processor}), "
        f"{platform.system()}, Python {platform.python_version()}</sub>"
        f"<!--source:{source_digest()}-->"
    )


def _disturbance() -> str:
    """Only Linux reports the CPU time that the host of a virtual machine gave to others."""
    now = psutil.cpu_times()
    stolen = getattr(now, "steal", 0) - getattr(_AT_START, "steal", 0)
    share = stolen and stolen / (sum(now) - sum(_AT_START))
    if share <= MOST_STOLEN:
        return ""
    return f"**The virtual machine's host took {share:.0%} of the CPU time during this run.**\n\n"
