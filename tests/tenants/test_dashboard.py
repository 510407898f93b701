"""The dashboard and the docs for tenants, against what a dispatcher exports."""

import json
import re
import subprocess

import yaml
from prometheus_client.parser import text_string_to_metric_families

from deploy.grafana.make_dashboards import dashboards
from tests.support.dispatching import ask
from tests.support.programs import ROOT, need_program
from tests.support.tenants import bearer, tenants


async def test_they_name_the_metrics_and_labels_that_there_are(rig, tmp_path):
    dispatcher, _ = await rig.static("app", tenants=tenants(a={"requests": "9/h", "max-slots": 2}))
    await ask(dispatcher.address, headers=bearer("a"))
    _, text = await rig.admin(dispatcher, "GET", "/metrics")
    samples = [each for family in text_string_to_metric_families(text) for each in family.samples]
    exported = {sample.name: set(sample.labels) for sample in samples}
    page = (ROOT / "docs" / "reference" / "monitoring.md").read_text()
    for name, labels in re.findall(r"^\| `(jiq_tenant\w+_total)` \| counter \|([^|]*)", page, re.M):
        assert exported[name] == set(re.findall(r"\w+", labels))

    panels = json.loads(dashboards()["tenants.json"])["panels"]
    targets = [target for panel in panels for target in panel["targets"]]
    for target in targets:
        shown = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        assert all(shown <= exported[name] for name in re.findall(r"jiq_\w+", target["expr"]))
    queries = [target["expr"].replace("$__rate_interval", "1m") for target in targets]
    rules = [{"record": f"query{number}", "expr": each} for number, each in enumerate(queries)]
    (path := tmp_path / "rules").write_text(yaml.dump({"groups": [{"name": "a", "rules": rules}]}))
    subprocess.run([need_program("promtool"), "check", "rules", path], check=True)
