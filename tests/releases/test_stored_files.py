"""The files that each release wrote or accepted still open whole. Its folder is never changed."""

import gzip
import json
import shutil
from hashlib import sha256
from pathlib import Path

import pytest

from jiq_cli.options.fleet import addresses_from, token_from
from jiq_common.cluster.tenants import parse_tenants
from jiq_common.core.model.tenant import Rate
from jiq_common.errors import UsageError
from jiq_common.net.secret import create_secret
from jiq_common.text_files import open_text
from tests.support.command import jiq_json

LOGGED_REQUESTS = 30


@pytest.fixture(params=["0.1.0", "0.2.0", "0.3.0"])
def release(request):
    return Path(__file__).parent / request.param


def values_of(document, place=""):
    """Every plain value in a JSON document, with its place."""
    if isinstance(document, dict | list):
        items = document.items() if isinstance(document, dict) else enumerate(document)
        return {found for key, each in items for found in values_of(each, f"{place}/{key}")}
    return {(place, document)}


def test_a_configuration_sets_what_it_did(release):
    """`checked.json` is what the release's own `jiq check --json` printed."""
    then = json.loads((release / "checked.json").read_text())
    assert values_of(then) <= values_of(jiq_json("check", release / "jiq.toml"))


def test_a_configuration_may_be_gzipped(release, tmp_path):
    folder = shutil.copytree(release, tmp_path / "stored")
    path = folder / "jiq.toml"
    plain, packed = jiq_json("check", path), gzip.compress(path.read_bytes())
    path.write_bytes(packed)
    assert jiq_json("check", path) == plain
    for damaged in (packed[:-20], packed[:-8] + bytes(8), packed[:10] + b"\xff" * 40):
        path.write_bytes(damaged)
        with pytest.raises(UsageError, match="damaged gzip"), open_text(path) as file:
            file.read()


def test_a_comparison_opens_whole(release, tmp_path):
    stored = Path(shutil.copy(release / "result.json", tmp_path))
    opened = jiq_json("compare", "--redraw", stored)
    then = json.loads(stored.read_text())
    del then["verdict"]  # it is judged anew, in words that may improve
    assert values_of(then) <= values_of(opened)
    assert "random" in (tmp_path / "report.html").read_text()


def test_a_ready_file_names_the_dispatchers_and_their_token(release, tmp_path):
    text = (release / "ready.json").read_text()
    then = json.loads(text)
    token = create_secret(tmp_path / "token")
    ready = tmp_path / "ready.json"
    ready.write_text(text.replace(then["admin_token_file"], str(tmp_path / "token")))
    given = {"dispatchers": (), "admin_token_file": None, "ready_file": ready}
    admins = [f"http://{address}" for address in addresses_from(given)]
    assert admins == [each["admin"] for each in then["dispatchers"]]
    assert token_from(given) == token.decode()


@pytest.mark.parametrize("log", ["common.log", "json.log"])
def test_an_access_log_replays(release, log):
    replayed = jiq_json("simulate", "--trace", release / log, "--workers", "2")
    assert replayed["jobs"] == LOGGED_REQUESTS


def test_logs_sum_up_as_they_did():
    """`usage.json` is what the release's own `jiq usage --json` printed."""
    release = Path(__file__).parent / "0.3.0"
    then = json.loads((release / "usage.json").read_text())
    assert then["total"]["requests"] == 2 * LOGGED_REQUESTS
    now = jiq_json("usage", release / "json.log", release / "common.log")
    assert values_of(then) <= values_of(now)


def test_a_file_of_tenants_opens_whole():
    table = parse_tenants(str(Path(__file__).parent / "0.3.0" / "tenants.toml"))
    assert list(table.by_name) == ["search", "ada@example.com"]
    search = table.by_key[sha256(b"sample-search").digest()]
    assert (search.name, search.weight, search.priority, search.max_slots) == ("search", 2.5, 1, 8)
    assert (search.requests, search.tokens) == (Rate(600, 60), Rate(5_000_000, 86_400))
    assert search.models == {"chat", "small"}
