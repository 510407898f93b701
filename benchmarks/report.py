"""Each benchmark's section of docs/benchmarks.md."""

import fcntl
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks import headlines

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
QUICK = "--quick" in sys.argv


def table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def verdict(met: bool) -> str:
    return "yes" if met else "**no**"


def at_least(what: str, ratio: float, target: float) -> list[str]:
    return [what, f"{ratio:.2f}", f"at least {target}", verdict(ratio >= target)]


def at_most(what: str, ratio: float, target: float) -> list[str]:
    return [what, f"{ratio:.2f}", f"at most {target}", verdict(ratio <= target)]


def publish(name: str, markdown: str) -> None:
    """Print a section, which starts with a `##` heading, and unless --quick put it on the page."""
    print(markdown, flush=True)
    if not QUICK:
        rewrite(name, f"{markdown.strip()}\n\nCommand: `make bench ARGS={name}`")


def warn(name: str, warning: str) -> None:
    """End a section with a warning, which stands until the section is measured again."""
    if not QUICK:
        end = f"<!-- end {name} -->"
        page = PAGE.read_text(encoding="utf-8")
        PAGE.write_text(page.replace(end, f"\n**{warning}**\n{end}"), encoding="utf-8")


def rewrite(name: str, markdown: str) -> None:
    with PAGE.open("a+", encoding="utf-8") as page:
        fcntl.flock(page, fcntl.LOCK_EX)
        page.seek(0)
        text = with_headlines(with_section(page.read(), name, markdown))
        page.truncate(0)
        page.write(text)


def with_section(text: str, name: str, markdown: str) -> str:
    start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
    section = f"{start}\n{markdown}\n{end}"
    old = re.search(f"{re.escape(start)}.*?{re.escape(end)}", text, re.DOTALL)
    return text.replace(old[0], section) if old else f"{text}\n{section}\n"


def with_headlines(text: str) -> str:
    return with_section(
        text, "headlines", table(["What", "Figure", "Method"], headlines.rows(text))
    )
