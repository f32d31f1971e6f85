# For a scrape job named dnsbl. `dnsbl doctor` says what to do about each of these.
groups:
  - name: dnsbl
    rules:
      - alert: DnsblDown
        expr: up{job="dnsbl"} == 0 or dnsbl_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is down, or fails /healthz"

      - alert: DnsblDatabaseUnreadable
        expr: dnsbl_database_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its database"

      - alert: DnsblQueriesFail
        expr: >
          sum without (rcode) (rate(dnsbl_queries_total{rcode="SERVFAIL"}[5m]))
          > 0.01 * sum without (rcode) (rate(dnsbl_queries_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1% of queries for {{ $labels.zone }} get SERVFAIL"

      - alert: DnsblListingsSurge
        expr: >
          sum without (kind) (dnsbl_listings{list!="allow"})
          > 100 + 2 * sum without (kind) (dnsbl_listings offset 1h)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.list }} has doubled in an hour: check that the listings are right"

      - alert: DnsblIngesterDown
        expr: dnsbl_ingest_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Nothing is reading {{ $labels.source }}"

      - alert: DnsblIngesterStuck
        expr: dnsbl_ingest_stuck == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The ingester of {{ $labels.source }} runs but cannot save its bans"

      - alert: DnsblLinesSkipped
        expr: increase(dnsbl_ingest_skipped_total[1h]) > 0
        labels: {severity: info}
        annotations:
          summary: "Lines of {{ $labels.source }} were lost or not read: {{ $labels.reason }}"

      - alert: DnsblBanningPaused
        expr: dnsbl_banning_paused == 1
        labels: {severity: critical}
        annotations:
          summary: "Good mail may be refused: {{ $labels.cause }} rejects most clients"

      - alert: DnsblIngesterLags
        expr: dnsbl_ingest_lag_seconds > 300
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Lines of {{ $labels.source }} are read over 5 minutes late"

      - alert: DnsblLogNotUnderstood
        expr: >
          increase(dnsbl_ingest_lines_total[1h]) > 100
          and increase(dnsbl_ingest_understood_total[1h]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "No recent line of {{ $labels.source }} is from a known mail server"

      - alert: DnsblListStale
        expr: dnsbl_list_up == 0 or dnsbl_list_age_seconds > 3 * dnsbl_list_refresh_seconds
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The list {{ $labels.list }} is not being updated"

      - alert: DnsblTransfersFail
        expr: >
          dnsbl_transfer_problems > 0
          or sum without (zone, kind, outcome) (increase(dnsbl_transfers_total{outcome="failed"}[15m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "Zone transfers or notifies of {{ $labels.instance }} keep failing"

      - alert: DnsblLdapOutOfStep
        expr: dnsbl_ldap_up == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The LDAP link {{ $labels.link }} is out of step"

      - alert: DnsblSiteNotProven
        expr: dnsbl_site_whole == 0 or dnsbl_site_lapsed == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Our copy of {{ $labels.site }} is too old, or is not what that site signed"

      - alert: DnsblRequestsWait
        expr: dnsbl_pending_requests > 0
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "Requests have been waiting for a day: run dnsbl pending"
