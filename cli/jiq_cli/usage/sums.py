"""Adds up the lines of access logs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from pathlib import Path

from jiq_cli.usage.lines import Line, read_line
from jiq_common.errors import UsageError
from jiq_common.text_files import open_text

MAX_LINE = 1 << 20  # characters; the rest of a longer one counts as further lines
MAX_ROWS = 5_000_000


@dataclass(slots=True)
class Row:
    period: str
    tenant: str | None
    model: str | None
    requests: int = 0
    refused: int = 0  # those of the requests that failed before they reached a worker
    prompt_tokens: int = 0
    cached_tokens: int = 0  # a part of the prompt's
    completion_tokens: int = 0
    estimated_requests: int = 0
    estimated_tokens: int = 0  # a part of the prompt's and the completion's

    def add(self, line: Line) -> None:
        prompt, completion = line.prompt_tokens or 0, line.completion_tokens or 0
        self.requests += 1
        self.refused += line.refused
        self.prompt_tokens += prompt
        self.cached_tokens += line.cached_tokens or 0
        self.completion_tokens += completion
        if line.estimated:
            self.estimated_requests += 1
            self.estimated_tokens += prompt + completion


@dataclass
class Sums:
    """`by` is "day" or "month". Days are in UTC, and `since` and `until` both count."""

    by: str
    since: date = date.min
    until: date = date.max
    total: Row = field(default_factory=lambda: Row("total", None, None))
    dropped_lines: int = 0
    other_lines: int = 0  # requests with neither a tenant nor a model
    unreadable_lines: int = 0
    first_unreadable: str = ""
    _rows: dict[tuple[str, str, str], Row] = field(default_factory=dict)

    @property
    def rows(self) -> list[Row]:
        return [self._rows[key] for key in sorted(self._rows)]

    def add_files(self, paths: Iterable[Path]) -> None:
        """A file that is named twice counts once."""
        for path in {path.resolve(): path for path in paths}.values():
            with open_text(path) as file:
                self._add_lines(path, iter(partial(file.readline, MAX_LINE), ""))

    def _add_lines(self, path: Path, texts: Iterator[str]) -> None:
        before, is_a_log = self.unreadable_lines, False
        for number, text in enumerate(texts, 1):
            if (line := read_line(text)) is not None:
                is_a_log = True
                self._add(line)
            elif text.strip(" \t\n\x1a"):
                self.unreadable_lines += 1
                self.first_unreadable = self.first_unreadable or f"{path}, line {number}"
        if not is_a_log and self.unreadable_lines > before:
            raise UsageError(f"{path} is no access log of jiq's; name a file of --access-log")

    def _add(self, line: Line) -> None:
        day = line.day
        if not self.since <= day <= self.until:
            return
        self.dropped_lines += line.dropped
        if not (line.tenant or line.model):
            self.other_lines += 1
            return
        period = day.isoformat()[: 7 if self.by == "month" else None]
        key = (period, line.tenant or "", line.model or "")
        if (row := self._rows.get(key)) is None:
            if len(self._rows) == MAX_ROWS:
                raise UsageError(f"there are over {MAX_ROWS:,} rows; give --since and --until")
            row = self._rows[key] = Row(period, line.tenant, line.model)
        row.add(line)
        self.total.add(line)
