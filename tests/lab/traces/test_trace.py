import gzip
import json
import pickle
import re
from datetime import UTC, datetime, timedelta, timezone
from itertools import accumulate

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.errors import UsageError
from jiq_lab.traces.reading import cells
from jiq_lab.traces.reading.lines import MAX_LINE
from jiq_lab.traces.trace import TraceSettings, load_trace
from tests.lab.traces.damage import assert_sound_trace_or_one_line

# Over midnight, into a day that could be a month.
START = datetime(2024, 3, 12, 23, 59, 58, tzinfo=UTC)
TIMES = [0, 0.5, 1.75, 3, 1204.25]
SIZES = [0.25, 1.5, 0.125, 2, 0.75]
MOMENTS = [START + timedelta(seconds=time) for time in TIMES]


def lines(row, header=None, moments=MOMENTS):
    rows = [row(moment, size) for moment, size in zip(moments, SIZES, strict=True)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def stamped(form, header="timestamp,service_time"):
    return lines(lambda moment, size: f'"{moment.strftime(form)}",{size}', header)


def ended(row, wait=0.5):
    """Lines stamped when each request ended, after it had also waited."""
    ends = [m + timedelta(seconds=size + wait) for m, size in zip(MOMENTS, SIZES, strict=True)]
    return lines(lambda end, size: row(end, size, size + wait), moments=ends)


CLEAN = lines(lambda moment, size: f"{moment.isoformat()},{size}", "timestamp,service_time")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
COMBINED = '::1 - {} [{:%d/%b/%Y:%H:%M:%S %z}] "GET /?a=1.500 HTTP/1.1" 200 9 "-" "a \\"b\\" 1.0"'


@pytest.fixture
def read(tmp_path):
    def read(content, work_rate=None, default_work_rate=None, **options):
        path = tmp_path / "trace"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_trace(TraceSettings(path, **options), work_rate, 0, default_work_rate)

    return read


SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked and gzipped": gzip.compress(CLEAN.encode("utf-16-be")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons and decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "title": ('Café "A, yesterday\nExported,2024-03-14\n,\n' + CLEAN).encode("cp1252"),
    "empty rows and comments": "\n# a note\n" + CLEAN.replace("\n", "\n\n,\n# 1, 2\n"),
    "letter case": CLEAN.replace(HEADER, " TimeStamp , Service Time \n"),
    "no header": "".join(ROWS),
    "two files joined": "".join([HEADER, *ROWS[:2], "\ufeff", HEADER, *ROWS[2:]]),
    "out of order": "".join([HEADER, *ROWS[::-1]]),
    "total": CLEAN + "Total,4.625\n",
    "epoch s": lines(lambda m, s: f"{m.timestamp()},{s}", "time,work"),
    "epoch ms": lines(lambda m, s: f"{m.timestamp() * 1e3:.0f},{s}", "time,work"),
    "epoch ns": lines(lambda m, s: f"{m.timestamp() * 1e9:.0f},{s}", "time,work"),
    "thousands": lines(lambda m, s: f'"{(m - START).total_seconds():,}",{s}', "time,work"),
    "unit in name": lines(lambda m, s: f"{m.isoformat()},{s * 1e3:.0f}", "time,durationMs"),
    "unit in cell": lines(lambda m, s: f"{m.isoformat()},{s * 1e3:g} ms", "time,duration"),
    "unit row": lines(lambda m, s: f"{m.isoformat()},{s * 1e3:g}", "time,duration\nUTC,ms"),
    "day first": stamped("%d/%m/%Y %H:%M:%S.%f"),
    "month first": stamped("%m/%d/%y %I:%M:%S.%f %p"),
    "month by name": stamped("%a, %d %B %Y %H:%M:%S.%f GMT"),
    "compact": stamped("%Y%m%d%H%M%S.%f"),
    "day apart": stamped('%Y-%m-%d","%H:%M:%S.%f', "date,time,work"),
    "changing zones": lines(
        lambda m, s: f"{m.astimezone(timezone(timedelta(hours=m.second % 3))).isoformat()},{s}"
    ),
    "json": lines(lambda m, s: json.dumps({"ts": m.timestamp(), "app": {"Work": s}, "x": [1]})),
    "end in a table": "end_time,latency,service\n"
    + ended(lambda m, size, total: f"{m.isoformat()},{total},{size}"),
    "start and end": lines(
        lambda m, s: f"{m.isoformat()},{(m + timedelta(seconds=s)).isoformat()},7",
        "startTime,endTime,output_tokens",
    ),
    "a logger's records": ended(
        lambda m, size, _: json.dumps({"level": "info", "time": m.isoformat(), "duration": size}), 0
    ),
    "nginx": ended(
        lambda m, size, total: (
            f"{COMBINED.format('two words' if size > 1 else '-', m)} {m.timestamp():.3f} "
            f"0.001 {size - 0.1:.3f}, 0.100 {total:.3f}"
        )
    ),
    "nginx with keys": ended(
        lambda m, size, total: (
            f'{COMBINED.format("-", m)} rt={total:.3f} uct="0.001" urt="{size:.3f}" '
            f"msec={m.timestamp():.3f}"
        )
    ),
    "nginx in json": ended(
        lambda m, size, total: json.dumps(
            {"time": m.isoformat(), "request_time": total, "upstream_response_time": f"{size}"}
        )
    ),
    "haproxy": "Mar 12 23:59:57 lb haproxy[1]: Proxy web started.\n"
    + lines(
        lambda m, s: (
            f"Mar 12 23:59:58 lb haproxy[1]: 10.0.0.2:3317 [{m:%d/%b/%Y:%H:%M:%S.%f}] web~ app/s1 "
            f"1/70/2/5/{s * 1e3 + 73:.0f} 200 275 - - ---- 1/1/1/1/0 0/0 "
            '"GET / HTTP/1.1"'
        )
    ),
}


KNOWN_UNIT = ("unit ", "nginx", "haproxy", "start and end", "thousands")


@pytest.mark.parametrize("name", SAME)
def test_every_form_gives_the_same_requests(read, name):
    trace = read(SAME[name], size_unit=None if name.startswith(KNOWN_UNIT) else "s")
    assert trace.times.tolist() == pytest.approx(TIMES, abs=1e-6)
    assert trace.sizes.tolist() == pytest.approx(SIZES)


def test_it_says_what_it_understood(read):
    summary = "\n".join(read(SAME["nginx"]).summary)
    for part in (
        "nginx-style log, 5 requests in 1,204 s",
        "'msec', in s since 1970, moved back by 'request_time'",
        "'upstream_response_time', in s; mean 925 ms",
        "0.004152 a second",
    ):
        assert part in summary
    assert "warning" not in summary


@pytest.mark.parametrize(
    ("gaps", "words"),
    [
        ([1, 1], "steadier than random arrivals"),
        ([0, 2], "about as bursty as random arrivals"),
        ([0, 0, 0, 4], "3.0 times as bursty as random arrivals"),
    ],
)
def test_the_summary_says_plainly_how_much_gaps_and_sizes_vary(read, gaps, words):
    times = accumulate(gaps * 20, initial=0)
    rows = [f"{time}.5,{(0.1, 0.3)[row % 2]}\n" for row, time in enumerate(times)]
    summary = read("".join(["time_s,service_time_s\n", *rows])).summary
    assert summary[1].endswith(words) and "standard deviation 100 ms" in summary[2]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.replace("service_time", "latency_s"), "'latency_s' may include waiting"),
        (CLEAN.replace(",1.5", ",n/a").replace("_time", "_s"), "left out 1 of 5 rows .* line 3"),
        ("time,work\n0,0.5\n20,1\n", "'time' names no unit"),
        ("time,work\n0.5,3\n2,12\n", "'work' names no unit"),
        ("time,work\n" + "".join(f"{t / 8},0.5\n" for t in [*range(200), 9999]), "one silence"),
    ],
)
def test_what_was_assumed_is_warned_of(read, content, warning):
    assert re.search(f"warning: {warning}", "\n".join(read(content).summary))


def test_requests_in_one_logged_second_do_not_become_a_burst(read):
    rows = [f"2024-03-12 10:00:0{i // 50},{1 + i % 7}.5\n" for i in range(200)]
    trace = read(HEADER + "".join(rows), size_unit="s")
    assert len(set(trace.times)) == 200
    assert 3.9 < trace.duration < 4
    assert read(HEADER + "".join(rows[::-1]), size_unit="s").sizes.tolist() == trace.sizes.tolist()


def test_mooncakes_format_counts_milliseconds_and_keeps_its_bursts(read):
    rows = [{"timestamp": t, "input_length": 9, "output_length": 4} for t in (0, 0, 3000)]
    trace = read("\n".join(map(json.dumps, rows)), mean_service=2)
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 0, 3], pytest.approx([2, 2, 2]))


TOKENS = "TIMESTAMP;ContextTokens;GeneratedTokens\n0,5;7;500\n10,5;8;1.500\n"


@pytest.mark.parametrize(
    ("options", "duration", "sizes"),
    [
        ({"mean_service": 2}, 10, [1, 3]),
        ({"mean_service": 2, "speed_up": 5}, 2, [1, 3]),
        ({"work_rate": 4}, 10, [10, 30]),
        ({"work_rate": 4, "speed_up": 10}, 1, [1, 3]),
        ({"default_work_rate": 4}, 10, [10, 30]),
        ({"size_unit": "ms", "time_unit": "min"}, 600, [0.5, 1.5]),
        ({"size_column": "context_tokens", "mean_service": 7.5}, 10, [7, 8]),
        ({"size_column": "2", "time_column": "1", "mean_service": 7.5}, 10, [7, 8]),
    ],
)
def test_options_choose_and_scale(read, options, duration, sizes):
    trace = read(TOKENS, **options)
    assert (trace.duration, trace.sizes.tolist()) == (duration, pytest.approx(sizes))


def test_the_user_can_say_that_times_mark_the_end(read):
    trace = read("time,work\n5.5,5\n4.5,1\n", time_marks="end")
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 3], [5, 1])


def test_a_trace_feeds_the_same_chunks_as_synthetic_jobs(read):
    trace = read("time,work_s\n" + "".join(f"{i / 4},{i + 0.5}\n" for i in range(5000)))
    chunks = list(pickle.loads(pickle.dumps(trace)).chunks(1))
    assert [size for chunk in chunks for size in chunk.sizes] == [i + 0.5 for i in range(5000)]
    assert (len(chunks), chunks[1].times[-1], chunks[1].batches) == (2, 4999 / 4, None)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        (HEADER + ROWS[0], {}, "fewer than two"),
        (b"PK\x03\x04", {}, "Excel workbook"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "damaged gzip"),
        ('[\n{"time": 1, "work": 1},\n{"time" 2}]', {}, "object 2 is not JSON"),
        ('{"time": 1, "work": 1}\n{"time": 2, "wo', {}, "line 2 is not JSON"),
        (CLEAN.replace(",1.5", ",fast"), {}, "line 3: 'fast' in 'service_time' is not a number"),
        (CLEAN.replace(",1.5", ",-1.5"), {}, "line 3: '-1.5' .* negative"),
        (CLEAN.replace(",1.5", ",1,5"), {}, "line 3 has 3 fields"),
        (CLEAN.replace(",1.5", ',"1.5'), {}, "line 3: .* quotes"),
        (CLEAN.replace(",1.5", ',"1,5"'), {}, "line 3: .* decimal mark"),
        (CLEAN.replace(",1.5", ",1.5ms"), {}, "line 2: .* no unit"),
        (CLEAN.replace("03-13", "03-32"), {}, "line 5: .* no valid date"),
        (CLEAN.replace("+00:00,2", ",2"), {}, "line 5: .* time zone"),
        ("time,work\n01/02/2024 10:00,1\n02/02/2024 10:00,1\n", {}, "day or the month first"),
        ('time,work\n1,"1,500"\n2,20\n', {}, "line 2: '1,500' .* decimals or thousands"),
        ("time,work\n975,1\n" + "".join(f"1.00{i},1\n" for i in range(9)), {}, "or thousands"),
        ("time,work\n45363.5,1\n45363.6,1\n", {}, "--time-unit d"),
        ("ts,work\n1710000000,1\n1710000001,1\n1710000002000,1\n", {}, "line 4: .* like the rest"),
        (stamped("%H:%M:%S.%f"), {}, "line 5: .* another day"),
        ("time,work\n7,1\n7,2\n", {}, "same time"),
        ("time,work\n1,0\n2,0\n", {}, "every size"),
        ("time,work,WORK\n1,1,2\n2,1,2\n", {}, "columns 2 and 3 are both called"),
        ("time,a,work\n1,1,\n2,1,\n", {}, "'work' holds no sizes"),
        ("j0\t4\t9\t7\nj1\t8\t2\t1\n", {}, r"give --size-column, one of .* 3 \('9'\)"),
        (CLEAN, {"size_column": "servce_time"}, "did you mean 'service_time'"),
        (CLEAN, {"size_column": "3"}, "from 1 to 2"),
        (CLEAN, {"mean_service": 1, "work_rate": 1}, "only one"),
        (TOKENS, {}, "give --mean-service"),
        ("end,tokens\n1,5\n2,5\n", {"mean_service": 1}, "--time-marks start"),
        (
            lines(lambda m, _: COMBINED.format("-", m)),
            {},
            r"nginx: \$host \$msec \$request_time .*Apache: %D",
        ),
        ("time,work\n0.5,300\n2,120\n", {}, "'work' names no unit, .* give --size-unit"),
        ("time,latency\n0.5,3.25\n2,1.5\n", {}, "'latency' names no unit"),
        ("time,duration_ms\n0,300\n20,120\n", {}, "'time' names no unit, .* give --time-unit"),
        ("start,end\n5.5,7\n6,4\n", {}, "line 3: '4' in 'end' is before the start"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_line_and_the_cause(read, content, options, message):
    with pytest.raises(UsageError, match=message):
        read(content, **options)


def test_lines_and_rows_are_limited(read, monkeypatch):
    with pytest.raises(UsageError, match="a line is over"):
        read("x" * MAX_LINE)
    monkeypatch.setattr(cells, "MAX_ROWS", 4)
    with pytest.raises(UsageError, match="more than 4 rows"):
        read(CLEAN)


TEXTS = [content for content in SAME.values() if isinstance(content, str)]
EDITS = st.tuples(
    st.floats(0, 1),
    st.integers(0, 12),
    st.sampled_from([*'\n\t\0 ,;:."-[]{}=#٣²', "", "1e999", "99999999999", "nan", "ms"]),
)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.sampled_from(TEXTS), st.lists(EDITS, min_size=1, max_size=4))
def test_a_damaged_file_gives_a_sound_trace_or_one_line(tmp_path_factory, text, edits):
    assert_sound_trace_or_one_line(tmp_path_factory.getbasetemp() / "damaged", text, edits)
