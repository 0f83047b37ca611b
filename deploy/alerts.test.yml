# promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a healthy cluster with spent trackers and a busy webhook is quiet
    interval: 1m
    input_series:
      - {series: 'up{job="tallyline-coordinator"}', values: 1x30}
      - {series: 'up{job="tallyline-player"}', values: 1x30}
      - {series: 'tallyline_role{role="leader"}', values: 1x30}
      - {series: 'tallyline_role{role="standby"}', values: 0x30}
      - {series: tallyline_granting, values: 1x30}
      - {series: tallyline_warnings, values: 0x30}
      - {series: tallyline_config_valid, values: 1x30}
      - {series: tallyline_in_step, values: 1x30}
      - {series: tallyline_unreachable_credit, values: 0x30}
      - {series: tallyline_webhook_backlog, values: 2x30}
      - {series: 'tallyline_webhook_deliveries_total{result="accepted"}', values: 0+60x30}
      - {series: 'tallyline_webhook_deliveries_total{result="failed"}', values: 3x30}
      - {series: 'tallyline_commit_seconds_bucket{le="0.25"}', values: 0+1000x30}
      - {series: 'tallyline_commit_seconds_bucket{le="1"}', values: 0+1001x30}
      - {series: 'tallyline_commit_seconds_bucket{le="+Inf"}', values: 0+1001x30}
      - {series: 'tallyline_acquires_total{outcome="admitted"}', values: 0+100x30}
      - {series: 'tallyline_acquires_total{outcome="exhausted"}', values: 0+900x30}
      - {series: 'tallyline_acquires_total{outcome="unavailable"}', values: 0+1x30}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 30m, exp_samples: []}

  - name: a coordinator that is down raises one alert, and a restart none
    interval: 1m
    input_series:
      - {series: 'up{job="tallyline-coordinator"}', values: 1 0 1 0x10}
      - {series: 'tallyline_in_step{instance="web-1"}', values: 1 0 1 0x10}
    alert_rule_test:
      - {alertname: TallylineCoordinatorDown, eval_time: 1m}
      - {alertname: TallylinePlayerOutOfStep, eval_time: 10m}
      - alertname: TallylineCoordinatorDown
        eval_time: 4m
        exp_alerts: &coordinator-down
          - exp_labels: {severity: critical, job: tallyline-coordinator}
            exp_annotations:
              summary: No coordinator is up. Players admit only until their credit runs out.

  - name: a coordinator that is not scraped at all counts as down
    interval: 1m
    input_series:
      - {series: 'up{job="tallyline-player"}', values: 1x5}
    alert_rule_test:
      - {alertname: TallylineCoordinatorDown, eval_time: 2m, exp_alerts: *coordinator-down}

  - name: faults at the coordinator
    interval: 1m
    input_series:
      - {series: 'tallyline_role{role="leader"}', values: 1x20}
      - {series: 'tallyline_role{role="standby"}', values: 0x20}
      - {series: tallyline_granting, values: 0x20}
      - {series: tallyline_config_valid, values: 0x20}
      - {series: tallyline_unreachable_credit, values: 2500x20}
      - {series: tallyline_webhook_backlog, values: 7x20}
      - {series: 'tallyline_webhook_deliveries_total{result="failed"}', values: 0+1x20}
      - {series: 'tallyline_commit_seconds_bucket{le="0.25"}', values: 0+90x20}
      - {series: 'tallyline_commit_seconds_bucket{le="1"}', values: 0+100x20}
      - {series: 'tallyline_commit_seconds_bucket{le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - alertname: TallylineNotGranting
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The coordinator grants no credit. It waits for --players, or its store is stale.
      - alertname: TallylineConfigRejected
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A reload failed, and so would a restart. Run tallyline check-config.
      - {alertname: TallylineCreditUnreachable, eval_time: 4m}
      - alertname: TallylineCreditUnreachable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Unreachable players hold 2.5k of credit. Bring them back, or retire them.
      - alertname: TallylineWebhookFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A webhook is failing, with 7 alarms yet to accept.
      - alertname: TallylineSlowCommits
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The coordinator's disk or database is slow, and every grant waits for it.

  - name: faults at players name the player
    interval: 1m
    input_series:
      - {series: 'up{job="tallyline-coordinator"}', values: 1x10}
      - {series: 'up{job="tallyline-player", instance="web-1"}', values: 0x10}
      - {series: 'tallyline_in_step{instance="web-2"}', values: 0x10}
      - {series: 'tallyline_acquires_total{instance="web-2", outcome="admitted"}', values: 0+75x10}
      - {series: 'tallyline_acquires_total{instance="web-2", outcome="unavailable"}', values: 0+25x10}
      - {series: 'tallyline_in_step{instance="idle"}', values: 1x10}
      - {series: 'tallyline_acquires_total{instance="idle", outcome="admitted"}', values: 0x10}
      - {series: 'tallyline_acquires_total{instance="idle", outcome="unavailable"}', values: 0x10}
    alert_rule_test:
      - alertname: TallylinePlayerDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, job: tallyline-player, instance: web-1}
            exp_annotations:
              summary: The player at web-1 is down.
      - alertname: TallylinePlayerOutOfStep
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: web-2}
            exp_annotations:
              summary: The player at web-2 cannot reach its coordinator, or is refused by it.
      - alertname: TallylineAcquiresUnavailable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: web-2}
            exp_annotations:
              summary: The player at web-2 cannot decide 25% of acquires.

  - name: a warning that lasts raises an alert
    interval: 1m
    input_series:
      - {series: tallyline_granting, values: 1x10}
      - {series: tallyline_warnings, values: 0 1x10}
    alert_rule_test:
      - {alertname: TallylineWarning, eval_time: 3m}
      - alertname: TallylineWarning
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Some trackers cannot work as they are defined. Run tallyline status.

  - name: reserves raise the same alerts as acquires
    interval: 1m
    input_series:
      - {series: 'tallyline_reserves_total{instance="web-1",outcome="degraded"}', values: 0+60x10}
      - {series: 'tallyline_reserves_total{instance="web-1",outcome="unavailable"}', values: 0+60x10}
    alert_rule_test:
      - alertname: TallylineAdmittingWithoutCredit
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: web-1}
            exp_annotations:
              summary: The player at web-1 admits with no credit, so quotas may be passed.
      - alertname: TallylineAcquiresUnavailable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: web-1}
            exp_annotations:
              summary: The player at web-1 cannot decide 50% of acquires.

  - name: acquires that are admitted with no credit raise an alert at once
    interval: 1m
    input_series:
      - {series: 'tallyline_acquires_total{instance="web-1",outcome="admitted"}', values: 0+60x10}
      - {series: 'tallyline_acquires_total{instance="web-1",outcome="degraded"}', values: 0x4 7x5}
    alert_rule_test:
      - {alertname: TallylineAdmittingWithoutCredit, eval_time: 4m}
      - alertname: TallylineAdmittingWithoutCredit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: web-1}
            exp_annotations:
              summary: The player at web-1 admits with no credit, so quotas may be passed.

  - name: a leader and a standby are quiet, also when they change places
    interval: 1m
    input_series:
      - {series: 'up{job="tallyline-coordinator", instance="a"}', values: 1x30}
      - {series: 'tallyline_role{instance="a", role="leader"}', values: 1x10 0x19}
      - {series: 'tallyline_role{instance="a", role="standby"}', values: 0x10 1x19}
      - {series: 'up{job="tallyline-coordinator", instance="b"}', values: 1x30}
      - {series: 'tallyline_role{instance="b", role="leader"}', values: 0x11 1x18}
      - {series: 'tallyline_role{instance="b", role="standby"}', values: 1x11 0x18}
      - {series: 'tallyline_granting{instance="a"}', values: 1x10 0x19}
      - {series: 'tallyline_granting{instance="b"}', values: 0x11 1x18}
      - {series: 'tallyline_commit_seconds_bucket{instance="b", le="1"}', values: 0x30}
      - {series: 'tallyline_commit_seconds_bucket{instance="b", le="+Inf"}', values: 0x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 10m, exp_samples: []}
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 11m, exp_samples: []}
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 12m, exp_samples: []}
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 30m, exp_samples: []}

  - name: standbys with no leader raise one alert
    interval: 1m
    input_series:
      - {series: 'up{job="tallyline-coordinator", instance="a"}', values: 1x10}
      - {series: 'tallyline_role{instance="a", role="leader"}', values: 0x10}
      - {series: 'tallyline_role{instance="a", role="standby"}', values: 1x10}
      - {series: 'up{job="tallyline-coordinator", instance="b"}', values: 1x10}
      - {series: 'tallyline_role{instance="b", role="leader"}', values: 0x10}
      - {series: 'tallyline_role{instance="b", role="standby"}', values: 1x10}
      - {series: 'tallyline_granting{instance="a"}', values: 0x10}
      - {series: 'tallyline_in_step{instance="web-1"}', values: 0x10}
    promql_expr_test:
      - expr: count(ALERTS)
        eval_time: 10m
        exp_samples: [{value: 1}]
    alert_rule_test:
      - alertname: TallylineNoLeader
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No coordinator leads. Check the database. Players admit only until their credit runs out.

  - name: one coordinator of two that is down is a warning, and hides no player
    interval: 1m
    input_series:
      - {series: 'up{job="tallyline-coordinator", instance="a"}', values: 0x10}
      - {series: 'up{job="tallyline-coordinator", instance="b"}', values: 1x10}
      - {series: 'tallyline_role{instance="b", role="leader"}', values: 1x10}
      - {series: 'tallyline_role{instance="b", role="standby"}', values: 0x10}
      - {series: 'tallyline_in_step{instance="web-1"}', values: 0x10}
    alert_rule_test:
      - {alertname: TallylineCoordinatorDown, eval_time: 10m}
      - {alertname: TallylineNoStandby, eval_time: 4m}
      - alertname: TallylineNoStandby
        eval_time: 5m
        exp_alerts: &no-standby
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The leader has no standby, so nothing would take over from it.
      - alertname: TallylinePlayerOutOfStep
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, instance: web-1}
            exp_annotations:
              summary: The player at web-1 cannot reach its coordinator, or is refused by it.

  - name: a standby whose target has gone is missed
    interval: 1m
    input_series:
      - {series: 'up{job="tallyline-coordinator", instance="a"}', values: 1x60}
      - {series: 'tallyline_role{instance="a", role="leader"}', values: 1x60}
      - {series: 'tallyline_role{instance="a", role="standby"}', values: 0x60}
      - {series: 'up{job="tallyline-coordinator", instance="b"}', values: 1x40 stale}
      - {series: 'tallyline_role{instance="b", role="leader"}', values: 0x40 stale}
      - {series: 'tallyline_role{instance="b", role="standby"}', values: 1x40 stale}
    alert_rule_test:
      - {alertname: TallylineNoStandby, eval_time: 50m, exp_alerts: *no-standby}

  - name: a lone coordinator that is replaced in a rolling update needs no standby
    interval: 1m
    input_series:
      - {series: 'up{job="tallyline-coordinator", instance="a"}', values: 1x40 stale}
      - {series: 'tallyline_role{instance="a", role="leader"}', values: 1x40 stale}
      - {series: 'tallyline_role{instance="a", role="standby"}', values: 0x40 stale}
      - {series: 'up{job="tallyline-coordinator", instance="b"}', values: _x38 1x30}
      - {series: 'tallyline_role{instance="b", role="leader"}', values: _x38 0x2 1x27}
      - {series: 'tallyline_role{instance="b", role="standby"}', values: _x38 1x2 0x27}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 40m, exp_samples: []}
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 60m, exp_samples: []}

  - name: a standby that has lost its database
    interval: 1m
    input_series:
      - {series: 'tallyline_role{role="standby"}', values: 1x10}
      - {series: tallyline_warnings, values: 0 1x10}
    alert_rule_test:
      - {alertname: TallylineStandbyCutOff, eval_time: 3m}
      - alertname: TallylineStandbyCutOff
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A standby cannot use the database, so it could not take over. Its log says why.
