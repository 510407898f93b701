from collections import namedtuple
from itertools import accumulate

import psutil
import pytest

from benchmarks import report
from benchmarks.support.steal import undisturbed

Times = namedtuple("Times", "user steal")


@pytest.mark.parametrize(
    ("percents", "tries", "warned"),
    [([2, 50], 1, False), ([7, 1], 1, True), ([20, 1], 2, False), ([20, 17, 1], 2, True)],
)
def test_a_benchmark_is_repeated_once_if_the_host_took_its_time(
    monkeypatch, percents, tries, warned
):
    done, stolen = [], [0, *accumulate(percents)]
    monkeypatch.setattr(
        psutil, "cpu_times", lambda: Times(100 * len(done) - stolen[len(done)], stolen[len(done)])
    )
    warning = undisturbed(lambda: done.append(1))
    assert (len(done), bool(warning), "7%" in warning) == (tries, warned, warned)


def test_a_warning_stands_until_its_section_is_measured_again(monkeypatch, tmp_path):
    page = tmp_path / "benchmarks.md"
    page.write_text(report.PAGE.read_text())
    monkeypatch.setattr(report, "PAGE", page)
    report.warn("links", "Disturbed.")
    assert "**Disturbed.**\n<!-- end links -->" in page.read_text()
    report.publish("links", "## Links")
    assert "Disturbed." not in page.read_text()
