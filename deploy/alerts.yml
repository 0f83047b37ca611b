# Prometheus alert rules. They expect the jobs `tallyline-coordinator`, scraped with the admin token, and
# `tallyline-player`, scraped with the client token. Test a change with `promtool test rules alerts.test.yml`.
#
# They take every target of `tallyline-coordinator` for a coordinator of one cluster: scrape each at its own address.
#
# These watch the cluster's health. A tracker that reaches its threshold is no fault, and webhooks carry that news.
groups:
  - name: tallyline-coordinator
    rules:
      - alert: TallylineCoordinatorDown
        expr: max by (job) (up{job="tallyline-coordinator"}) == 0 or absent(up{job="tallyline-coordinator"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator is up. Players admit only until their credit runs out.

      - alert: TallylineNoLeader
        expr: max by (job) (tallyline_role{role="leader"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator leads. Check the database. Players admit only until their credit runs out.

      # A standby is expected if there is a second target, or if two coordinators ran for half an hour of the last day.
      # The second test is for service discovery, which drops the target of a coordinator that has gone.
      - alert: TallylineNoStandby
        expr: >-
          max by (job) (tallyline_role{role="standby"}) == 0
          and on () (
            count(up{job="tallyline-coordinator"}) > 1
            or count_over_time((count(tallyline_role{role="standby"}) > 1)[1d:1m]) >= 30
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The leader has no standby, so nothing would take over from it.

      - alert: TallylineNotGranting
        expr: tallyline_granting == 0 unless ignoring (role) tallyline_role{role="standby"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The coordinator grants no credit. It waits for --players, or its store is stale.

      - alert: TallylineWarning
        expr: tallyline_warnings > 0 and tallyline_granting == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some trackers cannot work as they are defined. Run tallyline status.

      - alert: TallylineStandbyCutOff
        expr: tallyline_warnings > 0 and ignoring (role) tallyline_role{role="standby"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A standby cannot use the database, so it could not take over. Its log says why.

      - alert: TallylineCreditUnreachable
        expr: tallyline_unreachable_credit > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Unreachable players hold {{ $value | humanize }} of credit. Bring them back, or retire them.

      - alert: TallylineSlowCommits
        expr: histogram_quantile(0.99, rate(tallyline_commit_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The coordinator's disk or database is slow, and every grant waits for it.

      - alert: TallylineConfigRejected
        expr: tallyline_config_valid == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A reload failed, and so would a restart. Run tallyline check-config.

      # A busy webhook may never be seen with an empty backlog, so failures must show too.
      - alert: TallylineWebhookFailing
        expr: >-
          tallyline_webhook_backlog > 0
          and ignoring (result) rate(tallyline_webhook_deliveries_total{result="failed"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A webhook is failing, with {{ $value }} alarms yet to accept.

  - name: tallyline-player
    rules:
      - alert: TallylinePlayerDown
        expr: up{job="tallyline-player"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The player at {{ $labels.instance }} is down.

      # With no leader this is true of every player, and one alert says it better.
      - alert: TallylinePlayerOutOfStep
        expr: >-
          tallyline_in_step == 0
          unless on () (max(up{job="tallyline-coordinator"}) == 0 or max(tallyline_role{role="leader"}) == 0)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The player at {{ $labels.instance }} cannot reach its coordinator, or is refused by it.

      - alert: TallylineAcquiresUnavailable
        expr: >-
          sum without (outcome) (rate(tallyline_acquires_total{outcome="unavailable"}[5m]))
          / sum without (outcome) (rate(tallyline_acquires_total[5m])) > 0.01
          or sum without (outcome) (rate(tallyline_reserves_total{outcome="unavailable"}[5m]))
          / sum without (outcome) (rate(tallyline_reserves_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The player at {{ $labels.instance }} cannot decide {{ $value | humanizePercentage }} of acquires.

      - alert: TallylineAdmittingWithoutCredit
        expr: >-
          sum without (outcome) (increase(tallyline_acquires_total{outcome="degraded"}[5m])) > 0
          or sum without (outcome) (increase(tallyline_reserves_total{outcome="degraded"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The player at {{ $labels.instance }} admits with no credit, so quotas may be passed.
