"""Text files as people save them: gzipped or not, in UTF-8 or UTF-16, with any line ending."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

from jiq_common.errors import UsageError

_SAMPLE_BYTES = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1": "a Parquet file",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
}


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Open a file or pipe for one pass. A failure to open or read it raises `UsageError`."""
    try:
        with ExitStack() as stack:
            raw = stack.enter_context(open(path, "rb", buffering=_SAMPLE_BYTES))
            buffer = cast("io.BufferedReader[Any]", raw)
            if buffer.peek(2).startswith(b"\x1f\x8b"):
                unzipped = stack.enter_context(gzip.GzipFile(fileobj=raw))
                buffer = io.BufferedReader(cast("io.RawIOBase", unzipped), _SAMPLE_BYTES)
            yield io.TextIOWrapper(buffer, _encoding(path, buffer.peek(_SAMPLE_BYTES)), "replace")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise UsageError(f"{path} is a damaged gzip file ({error}); copy it again") from error
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}; check the path") from error


def _encoding(path: Path, sample: bytes) -> str:
    for magic, kind in _NOT_TEXT.items():
        if sample.startswith(magic):
            raise UsageError(f"{path} is {kind}; save it as text, plain or gzipped")
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    if sample.count(0) > len(sample) // 4:
        return "utf-16-be" if sample[::2].count(0) > sample[1::2].count(0) else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return "utf-8-sig" if sample.startswith(codecs.BOM_UTF8) else "cp1252"
    return "utf-8-sig"
