import csv
import io
import json
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from qarma.core import mine
from tests.support import plant
from tests.support.commands import qarma
from tests.support.examples import PAPER
from tests.support.service import Topics
from tests.support.waiting import wait_for


def test_filters_sorting_and_paging(site):
    rules = site.rules()
    wanted = [
        r for r in rules if "heat" in r["text"] and "<=" in r["text"] and r["confidence"] >= 0.5
    ]
    wanted.sort(key=lambda rule: -rule["lift"])
    page = site.get("/rules?q=HEAT+<%3D&min_confidence=0.5&sort=lift&offset=3&limit=5")
    assert (page["version"], page["total"], page["rules"]) == (2, len(wanted), wanted[3:8])
    assert site.get("/rules?sort=support&order=asc")["rules"][0]["support"] == min(
        r["support"] for r in rules
    )
    assert site.get("/rules?target=failure>%3D1")["total"] == len(rules)
    assert site.get("/rules?target=heat")["total"] == 0
    alerting = site.get("/rules?alerting=true")
    assert [rule["id"] for rule in alerting["rules"]] == alerting["alerting"] != []


@pytest.mark.parametrize(
    "query",
    [
        "limit=10001",
        "limit=x",
        "offset=-1",
        "sort=best",
        "min_lift=nan",
        "alerting=2",
        "limt=3",
        "q=a&q=b",
    ],
)
def test_a_bad_parameter_is_named(site, query):
    assert query.split("=")[0] in site.get(f"/rules?{query}", status=400)["error"]


def test_downloads_keep_names_as_text(site, hostile):
    rules = site.rules()
    assert site.get("/rules.json") == rules and site.get("/rules.json?q=nothing") == []
    rows = list(csv.DictReader(io.StringIO(site.request("/rules.csv")[2].decode())))
    assert [(row["id"], row["text"]) for row in rows] == [(r["id"], r["text"]) for r in rules]
    assert any(row["text"].startswith('"=<img') for row in rows)
    assert not any(row["text"].startswith(tuple("=+@")) for row in rows)


def test_counts_as_they_stand_now_and_since_publication(site):
    (rule,) = site.get("/rules?alerting=true")["rules"]
    failing = sum(event["failure"] for event in site.events)
    detail = wait_for(
        lambda: (d := site.get(f"/rules/{rule['id']}"))["current"]["count"] == failing and d
    )
    assert rule["count"] < failing and detail["current"]["support"] == failing / 1200
    assert [sum(each["failing"]) for each in detail["distributions"]] == [failing, failing]
    assert site.get("/rules?alerting=true&current=true")["rules"][0]["current"] == detail["current"]

    since = sum(event["failure"] for event in site.events[600:])
    record = site.get("/targets")["targets"][0]["rules"][0]["since_published"]
    assert record == {"right": since, "fired": since, "pending": 1, "precision": 1}
    site.get("/rules/0000000000000000", status=404)


def test_targets_give_evidence_and_the_scores_since_the_set_took_effect(site):
    learned, since = (sum(e["failure"] for e in p) for p in (site.events[:1000], site.events[600:]))
    target = wait_for(lambda: (t := site.get("/targets")["targets"][0])["scores"]["unknown"] and t)
    (rule,), scores = target["rules"], target["scores"]
    assert (rule["failures"], rule["entities"], target["warnings"]) == (learned, 20, [])
    assert [scores[name] for name in ("tp", "fp", "fn", "tn")] == [since, 0, 0, 600 - since]
    assert scores["interval"] == {"entities": 20, "f1": [1, 1]}
    always, single = scores["baselines"].values()
    assert always["f1"] == 2 * since / (since + 600) < single["f1"] < 1
    page = site.request(f"/view/rules/{rule['id']}")[2].decode()
    assert f"{learned} distinct failures of 20 machines" in page


def test_changes_since_the_previous_rule_set(site):
    before, after = ({r["id"] for r in plant.expected_rules(site.events[:n])} for n in (600, 1000))
    changes = site.get("/changes")
    assert (changes["added"], changes["removed"]) == (len(after - before), len(before - after))
    assert {rule["id"] for rule in changes["removed_rules"]} <= before - after


def test_alerts_and_entities(site, hostile):
    alerts, name = site.get("/alerts"), f"a/b{hostile}"
    assert alerts["open_total"] == len(alerts["open"]) == site.get("/status")["open_alerts"]
    assert {alert["status"] for alert in alerts["recent"]} == {"firing", "resolved"}
    entity = site.get(f"/entities/{quote(name, safe='')}")
    assert entity["histories"][0]["values"] == {"heat": 99, "shake": 99}
    assert entity["alerts"] == site.get(f"/alerts?entity={quote(name)}")["open"] != []
    times = [history["time"] for history in site.get("/entities/pump-1?limit=2")["histories"]]
    assert times == ["2026-01-05T00:59:00Z", "2026-01-05T00:58:00Z"]
    site.get("/entities/nobody", status=404)


def test_metrics(site):
    families = text_string_to_metric_families(site.request("/metrics")[2].decode())
    values = {sample.name: sample.value for family in families for sample in family.samples}
    assert (values["qarma_events_total"], values["qarma_rejected_events_total"]) == (1201, 1)
    assert (values["qarma_remine_seconds_count"], values["qarma_remine_failures_total"]) == (2, 0)
    assert values["qarma_alert_latency_seconds_count"] == len(site.topics.read("alerts"))
    assert values["qarma_store_bytes"] > 0 < values["qarma_rules_age_seconds"]
    assert values["qarma_lag_messages"] == 0


def test_the_api_matches_its_description(own_site, tmp_path):
    # No schema can say which texts are rules, times, durations or names.
    (tmp_path / "schemathesis.toml").write_text(
        """[[operations]]
        include-name = ["POST /rules", "POST /entities/{id}/snooze", "POST /entities/{id}/unsnooze",
            "POST /entities/{id}/record-failure", "POST /entities/{id}/withdraw",
            "POST /exclusions"]
        checks.positive_data_acceptance.expected-statuses = ["2xx", "400", "404", "409"]"""
    )
    schemathesis = Path(sys.executable).with_name("schemathesis")
    command = [schemathesis, "run", f"{own_site.url}/openapi.json"]
    command += ["--max-examples", "15", "--seed", "1", "--exclude-path", "/remine"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]


def test_other_sites_are_kept_out(site):
    foreign = [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
    ]
    for headers in [*foreign, {"Host": "rebound.example"}]:
        assert site.request("/remine", "POST", headers)[0] == 403
        assert site.request("/rules", "GET", headers)[0] == 403
    code, headers, _ = site.request("/rules", headers={"Origin": site.url})
    assert code == 200 and "Access-Control-Allow-Origin" not in headers
    for faust_route in ("/table/", "/router/", "/graph/"):
        site.get(faust_route, status=404)


def test_a_token_guards_all_but_the_health_checks(embedded, services, tmp_path):
    env = {"QARMA_TOKEN": "open-sesame"}
    service = services(
        Topics(embedded), "--log-format", "json", "--support", 0.4, "--confidence", 0.7, env=env
    )
    service.start()
    paths = [p.replace("{id}", "1") for p in service.get("/openapi.json")["paths"]]
    for path in [*paths, "/", "/openapi.json", "/style.css", "/internal/x/0/snapshot", "/table/"]:
        expected = 200 if path in ("/healthz", "/readyz") else 401
        assert service.request(path, headers={})[0] == expected, path
    assert service.request("/remine", "POST", {"Authorization": "Bearer wrong"})[0] == 401
    assert service.request("/", headers={"Authorization": "Basic eDpvcGVuLXNlc2FtZQ=="})[0] == 200
    assert "QARMA_TOKEN" in qarma("rules", "--http", service.address, status=2).stderr

    service.topics.send([*PAPER, {"entity": "new", "item": "a", "p": 0.9}])
    qarma("remine", "--wait", "--http", service.address, env=env)
    rules = mine([*PAPER, {"entity": "new", "item": "a", "p": 0.9}], support=0.4, confidence=0.7)
    expected = rules.recommend({"entity": "new", "item": "a", "p": 0.9}, "new")
    found = service.get("/entities/new/recommendations")["estimates"]
    assert (
        [(e["item"], e["value"], e["rule"]) for e in found]
        == [(e.item, e.value, e.rule.to_json()) for e in expected]
        != []
    )
    found = service.get("/entities/new/estimates?item=z&item=b")["estimates"]
    assert [(e["item"], e["reason"]) for e in found] == [
        ("b", expected[0].rule.text),
        ("z", "no rule applies"),
    ]

    service.stop()
    assert {json.loads(line)["level"] for line in service.log.splitlines()} == {"info"}
    assert "open-sesame" not in service.log


def test_beyond_loopback_needs_a_token(tmp_path):
    said = qarma("serve", "--http", "0.0.0.0:0", cwd=tmp_path, status=2).stderr
    assert "QARMA_TOKEN" in said and "--no-token" in said and not list(tmp_path.iterdir())
