"""How a benchmark's section gets onto the page, and when `make bench` keeps it."""

import sys
from collections import namedtuple

import psutil
import pytest

from benchmarks import __main__ as bench
from benchmarks import report

Times = namedtuple("Times", "user steal")
FLEETS = "## A race\n\n" + report.table(["", "÷ jiq"], [["1 core: 8 HAProxy, leastconn", "2.75"]])


@pytest.fixture
def page(monkeypatch, tmp_path):
    monkeypatch.setattr(report, "PAGE", tmp_path / "benchmarks.md")
    monkeypatch.setattr(report, "source_digest", lambda: "first")
    return report.PAGE


def test_a_run_goes_on_where_it_stopped_until_the_source_changes(page, monkeypatch):
    def measured(*names):
        ran = []
        monkeypatch.setattr(sys, "argv", ["benchmarks", *names])
        monkeypatch.setattr(bench, "fails", ran.append)
        bench.main()
        return tuple(ran)

    report.publish("fleets", FLEETS)
    assert measured() == bench.SECTIONS[1:]
    assert measured("fleets") == ("fleets",)
    monkeypatch.setattr(report, "source_digest", lambda: "second")
    assert measured() == bench.SECTIONS


def test_only_what_is_measured_has_a_headline(page):
    report.publish("fleets", FLEETS)
    [(claim, figure)] = report.headlines.rows(page.read_text())
    assert (claim.endswith("](#a-race)"), figure) == (True, "2.75")


def test_a_section_says_if_the_host_took_its_time(page, monkeypatch):
    monkeypatch.setattr(report, "_AT_START", Times(0, 0))
    for stolen, warned in (7, True), (2, False):
        monkeypatch.setattr(psutil, "cpu_times", lambda stolen=stolen: Times(100 - stolen, stolen))
        report.publish("fleets", FLEETS)
        assert (f"host took {stolen}%" in page.read_text()) == warned


def test_the_page_has_a_place_for_every_section():
    text = report.PAGE.read_text()
    assert [name for name in bench.SECTIONS if f"<!-- end {name} -->" not in text] == []
