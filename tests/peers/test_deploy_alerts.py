"""The alert rules and /metrics under Prometheus's own tool, and the container's configuration."""

import json
import re
import subprocess
from pathlib import Path

import pytest

from dnsbl_server.config import load_config
from tests.support.machine import PEERS
from tests.support.observed import Observed

DEPLOY = Path(__file__).parents[2] / "deploy"
RULES = DEPLOY / "prometheus" / "alerts.yml"
# For each alert, series that must raise it and no other. They have a point every minute.
TROUBLE = {
    "DnsblDown": {"dnsbl_healthy": "0x1500"},
    "DnsblDatabaseUnreadable": {"dnsbl_database_up": "0x1500"},
    "DnsblQueriesFail": {'dnsbl_queries_total{rcode="SERVFAIL"}': "0+5x1500"},
    "DnsblListingsSurge": {'dnsbl_listings{list="local",kind="address"}': "50x1480 900x20"},
    "DnsblIngesterDown": {"dnsbl_ingest_up": "0x1500"},
    "DnsblIngesterStuck": {"dnsbl_ingest_stuck": "1x1500"},
    "DnsblLinesSkipped": {"dnsbl_ingest_skipped_total": "0x1480 1x20"},
    "DnsblBanningPaused": {"dnsbl_banning_paused": "1x1500"},
    "DnsblSiteNotProven": {"dnsbl_site_whole": "0x1500"},
    "DnsblIngesterLags": {"dnsbl_ingest_lag_seconds": "900x1500"},
    "DnsblLogNotUnderstood": {"dnsbl_ingest_understood_total": "7x1500"},
    "DnsblListStale": {"dnsbl_list_age_seconds": "20000x1500"},
    "DnsblTransfersFail": {'dnsbl_transfers_total{outcome="failed"}': "0+1x1500"},
    "DnsblLdapOutOfStep": {"dnsbl_ldap_up": "0x1500"},
    "DnsblRequestsWait": {"dnsbl_pending_requests": "1x1500"},
}
CALM = {
    'up{job="dnsbl"}': "1x1500",
    'dnsbl_queries_total{rcode="NXDOMAIN"}': "0+100x1500",
    'dnsbl_queries_total{rcode="SERVFAIL"}': "3x1500",
    'dnsbl_listings{list="local",kind="address"}': "50+1x1500",
    "dnsbl_ingest_lines_total": "0+10x1500",
    "dnsbl_ingest_understood_total": "0+9x1500",
    "dnsbl_list_age_seconds": "3000x1500",
    "dnsbl_list_refresh_seconds": "3600x1500",
}


def promtool(*arguments, **options):
    command = [PEERS / "prometheus/usr/bin/promtool", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("alert", [None, *re.findall(r"alert: (\w+)", RULES.read_text())])
def test_each_alert_fires_for_its_trouble_alone(tmp_path, alert):
    series = CALM | (TROUBLE[alert] if alert else {})
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "1499m",
        "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else [],
    }
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [firing],
    }
    suite = {"rule_files": [str(RULES)], "evaluation_interval": "5m", "tests": [case]}
    (tmp_path / "suite.yml").write_text(json.dumps(suite))
    promtool("test", "rules", tmp_path / "suite.yml")


def test_the_server_has_every_series_that_the_rules_name(site):
    exposition = Observed(site).get("/metrics").text
    promtool("check", "metrics", input=exposition)
    offered = set(re.findall(r"# TYPE (\w+)", exposition))
    assert set(re.findall(r"dnsbl_\w+", RULES.read_text())) <= offered


def test_the_compose_file_checks_the_health_where_its_configuration_offers_it():
    config = load_config(DEPLOY / "docker/config/dnsbl.toml")
    assert f"http://{config.server.metrics}/healthz" in (DEPLOY / "docker/compose.yaml").read_text()
