"""What every format is read into."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from jiq_common.errors import UsageError

SAMPLE_LINES = 500
MISSING = frozenset({"", "-", "--", "null", "none", "nan", "na", "n/a", "#n/a", "\\n"})

Rows = Iterable[tuple[int, Sequence[str]]]
"""Each row's line number and cells."""


@dataclass(frozen=True)
class Table:
    kind: str
    names: list[str]
    """Empty text for a column without a name."""
    sample: list[list[str]]
    """The first rows, with a cell for each name."""
    read: Callable[[Sequence[int]], Rows]
    """Goes once through all rows, giving these columns. A row that is no request has them empty."""
    decimal_comma: bool = False
    """Whether the file's style suggests that 1,234 is a little over 1."""

    def label(self, column: int) -> str:
        name = self.names[column]
        return repr(name[:60]) if name else f"column {column + 1}"

    def values(self, column: int) -> list[str]:
        """The sample's cells that hold something."""
        return [row[column].strip() for row in self.sample if not is_missing(row[column])]


@dataclass(frozen=True)
class Column:
    label: str
    cells: list[str]
    lines: "array[int]"

    def mistake(self, row: int, problem: str) -> UsageError:
        cell = self.cells[row].strip()[:60]
        return UsageError(f"line {self.lines[row]}: {cell!r} in {self.label} {problem}")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING
