"""Every known format, bare and wrapped, and what is done with a log that is like none."""

import gzip
import json
import random
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_common.errors import UsageError
from jiq_lab.traces.formats import FORMATS
from jiq_lab.traces.trace import TraceSettings, load_trace, read_trace
from tests.lab.traces.damage import assert_sound_trace_or_one_line
from tests.lab.traces.log_samples import SAMPLES, Request, combined, iso, log_of
from tests.support.command import complaint, jiq_json

REQUESTS = [
    Request(0.25, 6.5),
    Request(2.5, 0.375, path="/health", backend="10.1.0.2:8000"),
    Request(5.125, 3.25, head=0.125, host="api.example"),
    Request(9.75, 0.75, path="/cart/items"),
]
WHOLE_SECONDS = {"nginx ingress", "apache", "gunicorn", "traefik", "uwsgi", "iis", "cloudfront"}
WHOLE_SECONDS |= {"azure-gateway", "k6", "burstgpt"}
TOKENS = {"azure-llm", "mooncake", "bailian", "burstgpt"}
LOGS = [name for name in SAMPLES if FORMATS[name.split()[0]].status]


@pytest.fixture
def write(tmp_path):
    def write(content, name="access.log"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_same(trace, requests, within=0.001):
    assert trace.times.tolist() == pytest.approx(
        [r.at - requests[0].at for r in requests], abs=within
    )
    assert trace.sizes.tolist() == pytest.approx([r.work for r in requests], rel=0.002)


def test_every_format_has_a_sample():
    assert {name.split()[0] for name in SAMPLES} == set(FORMATS)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("forced", [False, True])
def test_each_format_is_recognized_and_read(write, name, forced):
    format = FORMATS[name.split()[0]]
    # The classic balancer's log does not say when a response ended.
    requests = [replace(r, head=None) for r in REQUESTS] if name == "aws-elb" else REQUESTS
    mean = sum(r.work for r in requests) / len(requests) if name in TOKENS else None
    chosen = TraceSettings(
        write(log_of(name, requests)), mean_service=mean, trace_format=format.name * forced or None
    )
    trace = load_trace(chosen)
    assert f": {format.title}, 4 requests" in trace.summary[0]
    assert_same(trace, requests, 1 if name in WHOLE_SECONDS else 0.001)
    doubts = [line for line in trace.summary if "warning" in line and "waiting" not in line]
    # Nothing in so short a log tells Apache's µs from another server's ms.
    assert ["taken for µs" in line for line in doubts] == [True] * (name == "apache" and not forced)


@pytest.mark.parametrize("name", LOGS)
def test_a_request_without_an_answer_is_left_out_and_counted(write, name):
    failed = [Request(3, 60, status=504), Request(4, 900, status=101)]
    trace = load_trace(TraceSettings(write(log_of(name, REQUESTS + failed))))
    assert trace.count == 4
    assert "left out 1 of 6 rows that got no answer" in "".join(trace.summary)
    assert "left out 1 of 6 rows that became WebSockets" in "".join(trace.summary)


@pytest.mark.parametrize("name", [name for name in LOGS if FORMATS[name.split()[0]].backend])
def test_the_backend_of_each_request_is_kept(write, name):
    backends = read_trace(TraceSettings(write(log_of(name, REQUESTS)))).backends
    for code, request in zip(backends.codes, REQUESTS, strict=True):
        assert backends.names[code].endswith(request.backend)


WRAPPERS = {
    "docker": lambda line, at: json.dumps({"log": line + "\n", "stream": "stdout", "time": at}),
    "cri": lambda line, at: f"{at} stdout F {line}",
    "cri in pieces": lambda line, at: f"{at} stdout P {line[:50]}\n{at} stdout F {line[50:]}",
    "journal": lambda line, at: json.dumps({"__REALTIME_TIMESTAMP": "17", "MESSAGE": line}),
    "syslog": lambda line, at: f"Jun  3 08:30:00 edge-1 proxy[412]: {line}",
    "rsyslog": lambda line, at: f"{at} edge-1 proxy[412]: {line}",
    "rfc 5424": lambda line, at: f"<134>1 {at} edge-1 proxy 412 - - {line}",
    "compose": lambda line, at: f"proxy-1  | {line}",
    "kubectl": lambda line, at: f"[pod/proxy-7d/proxy] {at} {line}",
}


def wrapped(name, wrapper):
    requests = sorted(REQUESTS, key=lambda request: request.end)
    lines = [("starting up, version 1.2", iso(REQUESTS[0].start))]
    lines += [(SAMPLES[name](request), iso(request.end)) for request in requests]
    return "".join(WRAPPERS[wrapper](*line) + "\n" for line in lines)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    "name", ["nginx", "haproxy", "envoy istio", "caddy", "traefik-json", "jiq"]
)
def test_a_wrapper_changes_nothing(write, name, wrapper):
    assert_same(load_trace(TraceSettings(write(wrapped(name, wrapper)))), REQUESTS)


def test_a_container_runtimes_time_sharpens_whole_seconds(write):
    assert_same(load_trace(TraceSettings(write(wrapped("nginx ingress", "cri")))), REQUESTS)


def busy_log(date, number, mean=0.05):
    rng = random.Random(1)
    requests = [Request(i * mean / 2, round(rng.expovariate(1 / mean), 3)) for i in range(2000)]
    ended = sorted(requests, key=lambda request: request.end)
    text = "".join(f"{combined(r, getattr(r, date))} {number(r)}\n" for r in ended)
    return text, sum(request.work for request in requests) / len(requests)


@pytest.mark.parametrize(
    ("date", "number", "mean"),
    [
        ("start", lambda r: round(r.work * 1e6), 0.02),
        ("end", lambda r: round(r.work * 1e6), 2),
        ("start", lambda r: round(r.work * 1e3), 2),
        ("start", lambda r: f"{r.work:.3f}", 2),
        ("start", lambda r: f"{r.work:.6f}", 2),
    ],
)
def test_the_order_of_the_lines_tells_lookalikes_apart(write, date, number, mean):
    text, work = busy_log(date, number, mean)
    trace = load_trace(TraceSettings(write(text)))
    assert trace.mean_size == pytest.approx(work)
    assert ("from end to start" in trace.summary[1]) == (date == "end")


def test_a_number_that_may_be_ms_or_us_is_not_guessed(write):
    text, work = busy_log("end", lambda r: round(r.work * 1e3), 2)
    with pytest.raises(UsageError, match=r"column 10 .* in µs or in ms; give --size-unit"):
        load_trace(TraceSettings(write(text)))
    trace = load_trace(TraceSettings(write(text), size_unit="ms"))
    assert (trace.mean_size, "to start" in trace.summary[1]) == (pytest.approx(work), True)


@pytest.mark.parametrize("number", [lambda r: 443, lambda r: 81 + 200 + round(r.work * 100)])
def test_a_port_or_a_count_of_bytes_is_not_taken_for_a_time(write, number):
    with pytest.raises(UsageError, match="no field of this log is known to say how long") as error:
        load_trace(TraceSettings(write(busy_log("start", number)[0])))
    assert "--size-column" in str(error.value) and "status" not in str(error.value)


def test_nginxs_default_log_is_told_all_that_it_lacks_and_offered_no_column(write):
    line = '10.0.0.1 - - [03/Jun/2025:08:30:0%d +0000] "GET / HTTP/1.1" 200 164 "-" "curl/8"\n'
    with pytest.raises(UsageError, match=r"\$msec .* \$upstream_addr") as error:
        load_trace(TraceSettings(write("".join(line % second for second in range(9)))))
    assert "--size-column" not in str(error.value)


def test_the_user_can_overrule_the_format(write):
    path = write(log_of("jmeter", REQUESTS))
    by_names = TraceSettings(path, trace_format="columns", size_column="Connect", size_unit="ms")
    assert ": CSV, 4 requests" in load_trace(by_names).summary[0]
    assert "did you mean 'envoy'" in complaint("simulate", "--trace", path, "--trace-format=envy")
    for wrong in ("envoy", "caddy"):
        assert f"format {wrong}" in complaint("simulate", "--trace", path, "--trace-format", wrong)
    first_bytes = TraceSettings(write(log_of("haproxy", REQUESTS)), size_column="Tr")
    assert load_trace(first_bytes).sizes.tolist() == [6.5, 0.375, 0.125, 0.75]


def test_a_spreadsheets_changes_to_the_header_do_not_hide_the_format(write):
    header, rows = log_of("jmeter", REQUESTS).split("\n", 1)
    assert_same(
        load_trace(TraceSettings(write(f"{header.upper().replace(',', ' , ')}\n{rows}"))), REQUESTS
    )


def test_a_broken_line_among_a_servers_json_is_counted(write):
    trace = load_trace(TraceSettings(write(log_of("caddy", REQUESTS) + '{"level": "in\n')))
    assert "left out 1 of 5 rows" in "".join(trace.summary)


def test_two_formats_in_one_file_are_refused(write):
    path = write(log_of("haproxy", REQUESTS) + log_of("envoy", REQUESTS))
    assert "--trace-format haproxy or envoy" in complaint("simulate", "--trace", path)


def test_files_are_merged_by_time_whatever_their_formats(write, tmp_path):
    one = write(log_of("nginx", REQUESTS[1::2]), "a.log")
    other = write(gzip.compress(log_of("haproxy", REQUESTS[::2]).encode()), "b.log.1.gz")
    empty = write("", "c.log")
    for paths in ((one, other, empty), (other, one), (tmp_path,)):
        assert_same(load_trace(TraceSettings(paths)), REQUESTS)
    assert jiq_json("simulate", "--trace", one, "--trace", other)["jobs"] == 4
    assert "count twice" in complaint("simulate", "--trace", one, "--trace", tmp_path)
    undated = write(log_of("hey", REQUESTS), "d.csv")
    assert "has dates" in complaint("simulate", "--trace", one, "--trace", undated)


def test_rotated_files_are_one_balancers_and_simultaneous_ones_are_not(write):
    paths = [
        write(
            log_of("nginx", [Request(hour * 60 + side + i, 5) for i in range(60)]), f"{side}{hour}"
        )
        for side in (0.1, 0.2)
        for hour in range(3)
    ]
    assert len(read_trace(TraceSettings(tuple(paths))).balancers.names) == 2
    assert len(read_trace(TraceSettings(tuple(paths[:3]))).balancers.names) == 1


@pytest.mark.parametrize("name", ["nginx", "aws-alb", "caddy"])
@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"only_hosts": ("SHOP.example",)}, [0, 1, 3]),
        ({"only_hosts": ("*.example",), "skip_paths": ("/health",)}, [0, 2, 3]),
        ({"only_paths": ("/cart/",), "skip_paths": ("*/items", "/ca")}, [0, 2]),
        ({"since": "2s", "until": "9s"}, [1, 2]),
        ({"since": "2025-06-03T10:30:02+02:00"}, [1, 2, 3]),
        ({"until": "2025-06-03 08:30:03"}, [0, 1]),
    ],
)
def test_requests_are_selected(write, name, options, kept):
    trace = load_trace(TraceSettings(write(log_of(name, REQUESTS)), **options))
    assert_same(trace, [REQUESTS[i] for i in kept])
    assert f"{4 - len(kept)} more were not selected" in trace.summary[0]


@pytest.mark.parametrize(
    ("name", "option", "message"),
    [
        ("haproxy", "--only-host=a", "names no hosts"),
        ("hey", "--skip-path=/a", "names no paths"),
        ("hey", "--since=2025-06-03T08:00", "has no dates"),
        ("nginx", "--only-path=/nothing", "fewer than two requests are selected, and 4 are not"),
        ("nginx", "--only-path=cart", "is not a path"),
        ("nginx", "--since=2026-01-01", "runs from 2025-06-03 08:30:00 to 2025-06-03 08:30:09"),
        ("nginx", "--until=noon", "neither a date nor a duration"),
    ],
)
def test_a_selection_that_cannot_work_says_why(write, name, option, message):
    assert message in complaint("simulate", "--trace", write(log_of(name, REQUESTS)), option)


TEXTS = [log_of(name, REQUESTS) for name in SAMPLES] + [wrapped("nginx", w) for w in WRAPPERS]
EDITS = st.tuples(
    st.floats(0, 1),
    st.integers(0, 12),
    st.sampled_from([*'\n\t\0 ,:."-[]{}=#٣²', "", "1e999", "9" * 30, "nan", "-1"]),
)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.sampled_from(TEXTS), st.lists(EDITS, min_size=1, max_size=4))
def test_a_damaged_log_gives_a_sound_trace_or_one_line(tmp_path_factory, text, edits):
    assert_sound_trace_or_one_line(tmp_path_factory.getbasetemp() / "damaged.log", text, edits)
