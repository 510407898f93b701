import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jiq_cli.config.writing import toml_text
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
        (
            "[router]\nslots = 2",
            "unknown key 'slots' in [router]; it belongs in [up] or [dispatcher] or [worker]",
        ),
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
        pytest.param("\n" + "a." * 30_000 + "a = 1", "line 2: a key has more than", id="dotted"),
        pytest.param("[" + '"a" . ' * 30_000 + "a]", "a key has more than", id="dotted table"),
        pytest.param("a = {" + "a." * 30_000 + "a = 1}", "a key has more than", id="inline"),
        pytest.param('a = "' + '\\"' * 100_000, "line 1", id="unclosed string"),
        pytest.param('a = """' + '\\"""' * 100_000, "line 1", id="unclosed long string"),
        pytest.param("".join(f"k{n} = 1\n" for n in range(20_000)), "20,000 keys", id="many keys"),
    ],
)
def test_a_mistake_names_its_key_or_line_and_the_cure(saved, content, expected):
    assert expected in complaint("check", saved(content))


def test_every_mistake_is_reported(saved):
    outcome = jiq("check", saved("wokers = 1\nload = 2\n[router]\nlisten = 'x y'"))
    assert outcome.status == 2
    assert len(outcome.stderr.splitlines()) == 3


def test_a_flood_of_unknown_keys_is_cut_short(saved):
    outcome = jiq("check", saved("".join(f"k{number} = 1\n" for number in range(900))))
    assert len(outcome.stderr.splitlines()) == 21
    assert "more keys are unknown" in outcome.stderr


def test_dots_in_text_are_no_key(saved):
    dots = "a." * 100
    understood = jiq_json("check", saved(f"# {dots}\n[dispatcher]\nname = '''{dots}'''"))
    assert understood["dispatcher"]["name"] == dots


@pytest.mark.parametrize("table", ["", "[dispatcher]", "[up]"])
def test_a_backend_may_have_labels(saved, table):
    understood = jiq_json("check", saved(f'{table}\nbackend = ["web=http://127.0.0.1:8000"]'))
    assert understood["up"]["backend"] == ["web=http://127.0.0.1:8000"]


@pytest.mark.parametrize(
    ("first", "second", "shadowed"),
    [
        ("path=/", "path=/api", True),
        ("path=/api", "path=/api/v1,method=get", True),
        ("path=/api,pool=a", "path=/api/,pool=b", True),
        ("host=*.example.com", "host=a.b.example.com,path=/x", True),
        ("host=*.example.com", "host=*.a.example.com", True),
        ("header=x-a", "header=X-A:1", True),
        ("path=/api", "path=/", False),
        ("path=/api", "path=/apiary", False),
        ("path=/api,method=get", "path=/api", False),
        ("host=*.example.com", "host=example.com", False),
        ("header=x-a:1", "header=x-a", False),
    ],
)
def test_a_route_that_can_never_match_is_warned_of(saved, first, second, shadowed):
    outcome = jiq("check", saved(f"route = ['{first}', '{second}']"))
    assert outcome.status == 0
    assert outcome.stderr.count("can never match, since route 1") == shadowed


def test_a_key_at_the_top_needs_to_suit_only_one_command(saved):
    understood = jiq_json("check", saved("policy = ['sq', 'p2c']"))
    assert "demo" in understood
    assert "up" not in understood
    assert "takes one value" in complaint("check", saved("policy = ['sq', 'p2c']\n[up]"))


def test_a_dispatchers_table_is_shown_once(saved):
    text = "[dispatcher]\nslots = 4\nbackend = ['127.0.0.1:8000']\n"
    assert list(tomllib.loads(jiq("check", saved(text)).stdout)) == ["dispatcher"]
    assert "up" in tomllib.loads(jiq("check", saved(text + "[up]\nport = 81")).stdout)


def test_the_lab_is_shown_only_if_the_file_has_something_for_it(saved):
    def shown(text):
        return set(tomllib.loads(jiq("check", saved(text + "[tenants.a]\nweight = 2")).stdout))

    assert shown("") == {"up", "dispatcher"}
    assert shown("[dispatcher]\nrequest-id = true\n") == {"dispatcher"}
    assert "simulate" in shown("[simulate]\n") & shown("jobs = 100\n")


def test_paths_are_relative_to_the_file(saved, tmp_path):
    understood = jiq_json("check", saved("[up]\nready-file = 'ready.json'"))
    assert understood["up"]["ready-file"] == str(tmp_path / "ready.json")


def test_a_missing_file(tmp_path):
    assert "cannot read" in complaint("check", tmp_path / "none.toml")


scalars = st.text() | st.booleans() | st.integers(-(2**63), 2**63 - 1)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(scalars | st.lists(scalars | st.dictionaries(st.text(), scalars, max_size=3), max_size=3))
def test_what_is_written_reads_back_the_same(value):
    assert tomllib.loads(toml_text({"key": value})) == {"key": value}


def test_a_plural_in_a_borrowed_table_and_a_home_that_does_not_exist(tmp_path):
    (path := tmp_path / "jiq.toml").write_text('[worker]\ndispatchers = ["127.0.0.1:7000"]\n[up]\n')
    assert jiq("check", path).status == 0
    path.write_text('[dispatcher]\naccess-log = "~no-such-user/a.log"\n')
    assert "names no user" in jiq("check", path).stderr
