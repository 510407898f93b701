import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_cli.config.writing import toml_lines
from tests.support.command import complaint, jiq, jiq_json

CLEAN = '# A café\npolicy = "jiq-sq:d=3"\n\n[up]\nworkers = 12\nlabel = ["gpu"]\nstatus-port = 81\n'


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "jiq.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" = ", "\u00a0=\u00a0"),
        CLEAN.replace("status-port", "STATUS_PORT").replace("[up]", "[Up]"),
        CLEAN.replace('label = ["gpu"]', 'labels = "gpu"'),
        CLEAN.replace("12", '"12"'),
        CLEAN.replace("12", "12.0"),
    ],
)
def test_files_as_people_save_them_mean_the_same(saved, content):
    expected = {"policy": "jiq-sq:d=3", "workers": "12", "label": ["gpu"], "status-port": "81"}
    assert jiq_json("check", saved(content))["up"] == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("polcy = 'sq'", "unknown key 'polcy' (did you mean 'policy'?)"),
        ("[dispacher]\nlisten = ':80'", "unknown table [dispacher] (did you mean 'dispatcher'?)"),
        ("[router]\nslots = 2", "unknown key 'slots' in [router]; it belongs in [up] or [worker]"),
        ("policy = 'jiq-borow'", "policy: unknown policy 'jiq-borow' (did you mean 'jiq-borrow'?)"),
        ("[simulate]\nservice = 'exp:fast'", "simulate.service: 'fast' is not a duration"),
        ("workers = true", "workers: takes a value, not true or false"),
        ("workers = 2.5", "workers: '2.5' will not do"),
        ("[up]\nport = [1, 2]", "up.port: takes one value, not a list"),
        ("[up]\nport = {a = 1}", "up.port: takes text or a number"),
        ("[up]\nstatus-port = 1\nstatus_port = 2", "set twice"),
        ("[up]\nworkers = 3\nbackend = 'http://127.0.0.1:1'", "omit --workers"),
        ("[dispatcher]\nbackend = 'http://127.0.0.1:1'\npolicy = 'jiq-sq'", "for jiq dispatcher"),
        ("[[routes]]\npth = '/health'", "did you mean 'path'"),
        ("\ndelay = 50ms", "line 2"),
        ("delay = 50ms", "in quotes"),
        ("load = 0,9", "decimal point"),
        ("policy = “sq”", "straight quotes"),
        ("strict = True", "write true or false"),
        ("workers: 3", "write key = value"),
        ("workers = 3\nworkers = 4", "once"),
        ("a = " + "[" * 5000, "nests too deeply"),
    ],
)
def test_a_mistake_names_its_key_or_line_and_the_cure(saved, content, expected):
    assert expected in complaint("check", saved(content))


def test_every_mistake_is_reported(saved):
    outcome = jiq("check", saved("wokers = 1\nload = 2\n[router]\nlisten = 'x y'"))
    assert outcome.status == 2
    assert len(outcome.stderr.splitlines()) == 3


def test_a_key_at_the_top_needs_to_suit_only_one_command(saved):
    understood = jiq_json("check", saved("policy = ['sq', 'p2c']"))
    assert "demo" in understood
    assert "up" not in understood
    assert "takes one value" in complaint("check", saved("policy = ['sq', 'p2c']\n[up]"))


def test_paths_are_relative_to_the_file(saved, tmp_path):
    understood = jiq_json("check", saved("[up]\nready-file = 'ready.json'"))
    assert understood["up"]["ready-file"] == str(tmp_path / "ready.json")


def test_a_missing_file(tmp_path):
    assert "cannot read" in complaint("check", tmp_path / "none.toml")


scalars = st.text() | st.booleans() | st.integers(-(2**63), 2**63 - 1)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(scalars | st.lists(scalars | st.dictionaries(st.text(), scalars, max_size=3), max_size=3))
def test_what_is_written_reads_back_the_same(value):
    assert tomllib.loads(toml_lines({"key": value})) == {"key": value}
