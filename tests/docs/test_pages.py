"""The manual against the product: its commands run, its options exist, its links lead somewhere."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from benchmarks import headlines, report
from jiq_cli.config.commands import NAMES
from jiq_cli.config.sources import configurable
from tests.docs.option_reference import PAGE, reference
from tests.lab.compare.fleet_logs import write_fleet_logs
from tests.support.programs import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def each_page(having=None):
    pages = [page for page in PAGES if having is None or blocks(page, having)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each_page(having="sh")
def test_the_sh_blocks_run(page, tmp_path):
    """A page's blocks run in order in one shell, and print what its `output` blocks show."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JIQ_")}
    environment["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    work, log = tmp_path / "work", tmp_path / "log"
    work.mkdir()
    if page.name == "compare.md":  # the reader's own logs
        write_fleet_logs(work, workers=12, cores=2, policy="least-conn", load=0.7, count=2000)
    with log.open("wb") as output:
        shell = subprocess.Popen(
            ["bash", "-euxc", on_rare_ports("".join(blocks(page, "sh")))],
            cwd=work,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        status = shell.wait(170)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    assert status == 0, log.read_text()[-3000:]
    printed = set(map(form_of, log.read_text().splitlines()))
    shown = "".join(blocks(page, "output")).splitlines()
    assert [line for line in shown if line != "..." and form_of(line) not in printed] == []


def on_rare_ports(script):
    """The pages use the usual ports, at which a developer may have real servers."""
    return re.sub(r"\b(80\d\d|7070|9090)\b", r"1\1", script)


def form_of(line):
    """What is left of a line without its figures, which change from run to run."""
    without_figures = re.sub(r"[-+]?\d[\d.,]*( (µs|ms|s)\b)?", "#", line)
    return re.sub(r"─+", "─", " ".join(without_figures.split()))


@each_page()
def test_the_options_in_examples_exist(page):
    code = "".join(blocks(page, "sh") + blocks(page, "console")).replace("\\\n", " ")
    inline = "\n".join(re.findall(r"`(jiq [^`\n]+)`", page.read_text()))
    unknown = []
    for name, rest in re.findall(rf"\bjiq ({'|'.join(NAMES)})( [^\n|&;#]*)", f"{code}\n{inline}"):
        known = {flag for p in configurable(name).params for flag in p.opts + p.secondary_opts}
        own = re.sub(r"'[^']*'|\"[^\"]*\"| -- .*", "", rest)
        flags = set(re.findall(r"(?<= )--[a-z][a-z0-9-]*", own)) - known - {"--help"}
        unknown += [f"jiq {name} {flag}" for flag in flags]
    assert unknown == []


@each_page()
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)\s]*))?\)", prose):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_headline_figures_are_those_of_the_sections():
    page = report.PAGE.read_text()
    assert len(headlines.rows(page)) == len(headlines.HEADLINES)
    assert report.with_headlines(page) == page


def test_the_option_reference_is_current():
    assert PAGE.read_text() == reference(), f"{PAGE.name} is out of date; run `make docs`"
