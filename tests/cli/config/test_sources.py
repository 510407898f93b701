"""Flags, variables and the file, seen through `jiq theory`: M/M/1 has the mean 1 / (1 - load)."""

import pytest

from tests.support.command import complaint, jiq_json


def mean(*arguments):
    return jiq_json("theory", "--policy", "random", *arguments)["mean"]


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "jiq.toml").write_text(text)
        return tmp_path / "jiq.toml"

    return write


def test_flag_beats_variable_beats_table_beats_top(config, monkeypatch):
    assert mean("--config", config("load = 0.5")) == pytest.approx(2)
    path = config("load = 0.5\n[theory]\nload = 0.75\n[simulate]\nload = 0.1")
    assert mean("--config", path) == pytest.approx(4)
    monkeypatch.setenv("JIQ_LOAD", "0.8")
    assert mean("--config", path) == pytest.approx(5)
    assert mean("--config", path, "--load", "0.95") == pytest.approx(20)


def test_the_file_can_be_named_by_a_variable(config, monkeypatch):
    monkeypatch.setenv("JIQ_CONFIG", str(config("load = 0.5")))
    assert mean() == pytest.approx(2)


def test_a_key_at_the_top_may_belong_to_another_command(config):
    assert mean("--config", config("load = 0.5\nport = 80")) == pytest.approx(2)


def test_a_bad_value_is_blamed_on_its_source(config, monkeypatch):
    path = config("[theory]\nload = 7")
    assert f"{path}: theory.load: '7'" in complaint("theory", "--config", path)
    monkeypatch.setenv("JIQ_LOAD", "8")
    assert "JIQ_LOAD: '8'" in complaint("theory", "--config", path)
    assert "--load: '9'" in complaint("theory", "--config", path, "--load", "9")


def test_a_misspelt_key_stops_the_command(config):
    assert "did you mean 'workers'" in complaint("theory", "--config", config("wokers = 3"))
