"""A key that a route reads, matches or sets is in nothing that jiq writes."""

import json
import logging

import pytest

from tests.support.command import jiq
from tests.support.dispatching import ask, until

KEY = "sk-7f3a9c"


@pytest.mark.parametrize("format", ["common", "json"])
async def test_no_log_page_or_error_holds_a_key(rig, tmp_path, caplog, format):
    caplog.set_level(logging.DEBUG)
    logs = [tmp_path / "dispatcher.log", tmp_path / "sidecar.log"]
    routes = [
        "path=/t,tenant=query:Who,hash=query:sid,split=a:1,split-by=query:user",
        f"path=/h,header=X-Key:{KEY},tenant=header:X-Key,set-header=Authorization: Bearer {KEY}",
        "path=/none,pool=none,hash=cookie:c",
    ]
    dispatcher = await rig.dispatcher(
        route=routes, wait_for_worker=0, access_log=str(logs[0]), access_log_format=format
    )
    app = await rig.worker("a", label=["a"], sidecar_log=str(logs[1]), sidecar_log_format=format)
    query = (
        f"?Who={KEY}&page=2&sid={KEY}&user={KEY}&max_tokens=9&api_key={KEY}&X-Amz-Signature={KEY}"
    )
    headers = {"X-Key": KEY, "Cookie": f"c={KEY}"}
    paths = ("/t", "/h", "/unrouted", "/none")
    answers = [await ask(dispatcher.address, path + query, headers=headers) for path in paths]
    assert [answer.status for answer in answers] == [200, 200, 200, 503]
    assert app.seen[0].target == "/t" + query
    assert not any(name.startswith("jiq-") for name in app.seen[0].headers)

    await until(lambda: [log.read_text().count("\n") for log in logs] == [4, 3])
    assert all("/t" + query.replace(KEY, "***") in log.read_text() for log in logs)
    pages = [await rig.admin(dispatcher, "GET", path) for path in ("/state", "/events", "/metrics")]
    assert [status for status, _ in pages] == [200] * 3
    written = [json.dumps(pages), caplog.text, answers[3].text, *(log.read_text() for log in logs)]
    assert not [text for text in written if KEY in text]


@pytest.mark.parametrize("flags", [[], ["--json"]])
@pytest.mark.parametrize(
    ("content", "status", "shown"),
    [
        ('[[routes]]\nheader = "Authorization: Bearer KEY"\npriority = 1', 0, "Authorization: ***"),
        ('[[routes]]\nbody = "auth.id:KEY"\npriority = 1', 0, "auth.id:***"),
        ('[[routes]]\nbody = "model:m"\nset_header = ["A: KEY", "B: {client}"]', 0, "B: {client}"),
        ('route = ["body=model:m,header=X-Key:KEY,priority=1"]', 0, "model:m,header=X-Key:***,pri"),
        ('route = ["header=X-Key:KEY", "header=X-Key:KEY,path=/a"]', 0, "can never match"),
        ('[load]\nheader = ["Authorization: Bearer KEY"]', 0, "Authorization: ***"),
        ('[load]\nclass = ["name=a,header=X-Key:KEY"]', 0, "X-Key:***"),
        ('[[routes]]\nheader = "Authorization Bearer KEY"', 2, "Authorization ***"),
        ('[[routes]]\nbody = "user=KEY"', 2, "user=***"),
        ('[[routes]]\nset-header = "X-Key KEY"', 2, "is no header"),
        ('[[routes]]\nset-header = "Proxy-Authorization: KEY"', 2, "cannot set"),
        ('[[routes]]\nset-header = "X-Key: KEY$abc"', 2, "a variable"),
        ('[[routes]]\nheader = "Authorization: Bearer KEY', 2, "line 2"),
        ("[[routes]]\nheader = X-Key: KEY", 2, "in quotes"),
        ("[tenants.acme]\nkeys = KEY", 2, "'keys = ***'; put text"),
        ("tenants.acme = {Keys = [KEY]}", 2, "Keys = ***"),
        (f"jiq-{'0f' * 12}KEY\n\n[tenants.acme]", 2, "line 1: expected '=' after a key"),
        (f"[tenants.acme]\nkeys = [\n  jiq-{'0f' * 12}KEY,\n]", 2, "in '***,'"),
    ],
)
def test_check_prints_no_key(tmp_path, content, status, shown, flags):
    path = tmp_path / "jiq.toml"
    path.write_text(content.replace("KEY", KEY))
    outcome = jiq("check", path, *flags)
    printed = outcome.stdout + outcome.stderr
    assert (outcome.status, shown in printed, KEY in printed) == (status, True, False), printed
