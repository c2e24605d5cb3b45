# promtool test rules deploy/prometheus/alerts_test.yml
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: Healthy traffic raises nothing, through a restart, a backlog and a bad replay
    interval: 1m
    input_series:
      - { series: 'up{job="stream-matcher", instance="a"}', values: 1x120 }
      - { series: 'up{job="stream-matcher", instance="b"}', values: 1x30 0 1x88 }
      - { series: 'stream_matcher_lag_seconds{instance="a"}', values: 0x30 600-30x19 0x69 }
      - { series: 'stream_matcher_guaranteed_ratio{market="news"}', values: 0.704x120 }
      - { series: 'stream_matcher_completed_periods_total{market="news"}', values: 0+1x30 0+1x89 }
      - { series: 'stream_matcher_completed_value_total{market="news"}', values: 0+70x30 0+70x89 }
      - { series: 'stream_matcher_completed_lp_value_total{market="news"}', values: 0+100x30 0+100x89 }
      - { series: 'stream_matcher_volume_drift_ratio{market="news"}', values: 0.8+0.004x120 }
      - { series: 'stream_matcher_mix_drift_ratio{market="news"}', values: 0.05x120 }
      - { series: 'stream_matcher_unmatched_total{market="", reason="no_plan"}', values: 0x30 9x89 }
      - { series: 'stream_matcher_unmatched_total{market="news", reason="declined"}', values: 0+50x120 }
      - { series: stream_matcher_dead_letters_total, values: 3x30 0x89 }
      - { series: stream_matcher_plans_refused_total, values: 0x120 }
      - { series: 'stream_matcher_guaranteed_ratio{market="replay/x"}', values: 0.704x120 }
      - { series: 'stream_matcher_completed_periods_total{market="replay/x"}', values: 0+1x120 }
      - { series: 'stream_matcher_completed_value_total{market="replay/x"}', values: 0+10x120 }
      - { series: 'stream_matcher_completed_lp_value_total{market="replay/x"}', values: 0+100x120 }
      - { series: 'stream_matcher_volume_drift_ratio{market="replay/x"}', values: 3x120 }
      - { series: 'stream_matcher_mix_drift_ratio{market="replay/x"}', values: 0.9x120 }
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[2h])
        eval_time: 2h
        exp_samples: []

  - name: Under the floor, but only once five periods have ended
    interval: 1m
    input_series:
      - { series: 'stream_matcher_guaranteed_ratio{market="news"}', values: 0.704x90 }
      - { series: 'stream_matcher_completed_periods_total{market="news"}', values: 0 1 2 3x56 4+1x30 }
      - { series: 'stream_matcher_completed_value_total{market="news"}', values: 0 60 120 180x56 240+60x30 }
      - { series: 'stream_matcher_completed_lp_value_total{market="news"}', values: 0 100 200 300x56 400+100x30 }
    alert_rule_test:
      - { alertname: StreamMatcherRatioUnderFloor, eval_time: 55m, exp_alerts: [] }
      - alertname: StreamMatcherRatioUnderFloor
        eval_time: 90m
        exp_alerts:
          - exp_labels: { severity: warning, market: news }
            exp_annotations:
              summary: news earns 0.60 of its LP value, under the proved floor
              action: Look at drift on the dashboard. Then plan again with `--learn`.

  - name: Under the floor with periods too long for the short window
    interval: 2h
    input_series:
      - { series: 'stream_matcher_completed_periods_total{market="news"}', values: 0+1x8 }
      - { series: 'stream_matcher_completed_value_total{market="news"}', values: 0+60x8 }
      - { series: 'stream_matcher_completed_lp_value_total{market="news"}', values: 0+100x8 }
    promql_expr_test:
      - expr: round(100 * market:stream_matcher_completed_lp_ratio)
        eval_time: 16h
        exp_samples: [{ labels: '{market="news"}', value: 60 }]

  - name: One worker goes down, then the other
    interval: 1m
    input_series:
      - { series: 'up{job="stream-matcher", instance="a"}', values: 1x4 0x20 }
      - { series: 'up{job="stream-matcher", instance="b"}', values: 1x14 0x10 }
    alert_rule_test:
      - alertname: StreamMatcherWorkerDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: stream-matcher, instance: a }
            exp_annotations:
              summary: Worker a does not answer
              action: Read its log and restart it. The other workers take over its markets.
      - { alertname: StreamMatcherNoWorkers, eval_time: 10m, exp_alerts: [] }
      - alertname: StreamMatcherNoWorkers
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No worker is up, so nothing is decided
              action: Start a worker before retention drops the waiting impressions.

  - name: Lag grows
    interval: 1m
    input_series:
      - { series: 'stream_matcher_lag_seconds{instance="a"}', values: 0+10x20 }
    alert_rule_test:
      - alertname: StreamMatcherLagGrowing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: Worker a is 2m 30s behind and losing ground
              action: Check its /healthz and the brokers. If its core is full, add workers or split the market.

  - name: A market has no plan
    interval: 1m
    input_series:
      - { series: 'stream_matcher_unmatched_total{market="", reason="no_plan"}', values: 0+10x20 }
    alert_rule_test:
      - alertname: StreamMatcherNoPlan
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Impressions keep coming for a market that has no plan
              action: Find the market in the `no_plan` decisions. Publish its plan, or fix the producer.

  - name: One refused plan and one dead letter
    interval: 1m
    input_series:
      - { series: stream_matcher_plans_refused_total, values: 0x4 1x30 }
      - { series: stream_matcher_dead_letters_total, values: 0x4 1x30 }
    alert_rule_test:
      - alertname: StreamMatcherPlanRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A published plan was refused, and the old one is still deciding
              action: The worker's log gives the cause. Upgrade the workers if need be, and publish again.
      - alertname: StreamMatcherDeadLetters
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Records were set aside as dead letters in the last 10 minutes
              action: Read their causes on the dead-letters topic, fix the producer and send them again.
      - { alertname: StreamMatcherDeadLetters, eval_time: 20m, exp_alerts: [] }

  - name: One market reaches its limit of ids
    interval: 1m
    input_series:
      - { series: 'stream_matcher_dedupe_evictions_total{market="news"}', values: 0x4 500+500x5 }
      - { series: 'stream_matcher_dedupe_evictions_total{market="shop"}', values: 0x10 }
    alert_rule_test:
      - alertname: StreamMatcherDedupeLimit
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, market: news }
            exp_annotations:
              summary: news forgets ids within its dedupe window, so a late retry is billed again
              action: Raise `dedupe_limit` or shorten `dedupe` in market.toml, and publish the plan again.

  - name: A shard fails again and again, and a router pauses for a moment
    interval: 1m
    input_series:
      - { series: 'stream_matcher_stalled_seconds{instance="a:6066", stage="matcher"}', values: 0+60x10 }
      - { series: 'stream_matcher_stalled_seconds{instance="a:6066", stage="router"}', values: 0 0 0 20 70 0x5 }
    alert_rule_test:
      - alertname: StreamMatcherStalled
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "a:6066", stage: matcher }
            exp_annotations:
              summary: The matcher of worker a:6066 has made no progress for 4m 0s
              action: Its /healthz and its log give the cause. Then run `stream-matcher check`.

  - name: A worker finds lost state before its first scrape
    interval: 1m
    input_series:
      - { series: 'stream_matcher_state_losses_total{instance="a:6066"}', values: 1x90 }
      - { series: 'stream_matcher_state_losses_total{instance="b:6066"}', values: 0x90 }
    alert_rule_test:
      - alertname: StreamMatcherStateLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: "a:6066" }
            exp_annotations:
              summary: Worker a:6066 found that Kafka has lost a shard's records
              action: Its log says what was lost, and how to go on. Then run `stream-matcher check`.
      - { alertname: StreamMatcherStateLost, eval_time: 70m, exp_alerts: [] }

  - name: One campaign falls behind
    interval: 1m
    input_series:
      - { series: 'stream_matcher_advertiser_pace_ratio{market="site",advertiser="air"}', values: 0.5x40 }
      - { series: 'stream_matcher_advertiser_pace_ratio{market="site",advertiser="bank"}', values: 0.95x40 }
      - { series: 'stream_matcher_advertiser_pace_ratio{market="replay/site",advertiser="air"}', values: 0.5x40 }
    alert_rule_test:
      - alertname: StreamMatcherCampaignBehind
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, market: site, advertiser: air }
            exp_annotations:
              summary: air in site has delivered 50% of what is due
              action: Run `stream-matcher status`, which gives the likely cause. Then widen its rules, raise its price or extend its flight.

  - name: Volume drifts either way, and the mix drifts
    interval: 1m
    input_series:
      - { series: 'stream_matcher_volume_drift_ratio{market="news"}', values: 0.5x40 }
      - { series: 'stream_matcher_volume_drift_ratio{market="shop"}', values: 2x40 }
      - { series: 'stream_matcher_mix_drift_ratio{market="news"}', values: 0.5x40 }
    alert_rule_test:
      - alertname: StreamMatcherVolumeDrift
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, market: news }
            exp_annotations:
              summary: news gets 0.50 times its forecast traffic
              action: Check the producers. If the traffic has really changed, plan again with `--learn`.
          - exp_labels: { severity: warning, market: shop }
            exp_annotations:
              summary: shop gets 2.00 times its forecast traffic
              action: Check the producers. If the traffic has really changed, plan again with `--learn`.
      - alertname: StreamMatcherMixDrift
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, market: news }
            exp_annotations:
              summary: 50% of the traffic of news is off the forecast mix
              action: Look for `unknown_type` decisions and add their edges. Then plan again with `--learn`.

  - name: A planner is blocked, and not just for a moment
    interval: 1m
    input_series:
      - { series: 'stream_matcher_planner_blocked{market="news", instance="p", cause="sheet"}', values: 0 1 0x7 1 1 0x5 }
      - { series: 'stream_matcher_planner_blocked{market="news", instance="p", cause="overruled"}', values: 0x11 1x4 }
    alert_rule_test:
      - { alertname: StreamMatcherPlannerBlocked, eval_time: 3m, exp_alerts: [] }
      - alertname: StreamMatcherPlannerBlocked
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, market: news, instance: p }
            exp_annotations:
              summary: Planner p leaves the live plan as it is
              action: Its log gives the cause. Mend the sheet, or change it if somebody has overruled it.

  - name: A plan grows old once its job has died, or after a week with no job
    interval: 1m
    input_series:
      - { series: 'stream_matcher_plan_age_seconds{market="news"}', values: 86400x120 }
      - { series: 'stream_matcher_planner_interval_seconds{market="news"}', values: 600x60 stale }
      - { series: 'stream_matcher_planner_fresh_timestamp_seconds{market="news"}', values: 0+60x60 stale }
      - { series: 'stream_matcher_plan_age_seconds{market="kept"}', values: 864000x120 }
      - { series: 'stream_matcher_planner_interval_seconds{market="kept"}', values: 600x120 }
      - { series: 'stream_matcher_planner_fresh_timestamp_seconds{market="kept"}', values: 0+60x120 }
      - { series: 'stream_matcher_plan_age_seconds{market="by-hand"}', values: 518400x90 691200x30 }
      - { series: 'stream_matcher_planner_interval_seconds{market="retired"}', values: 600x10 stale }
    alert_rule_test:
      - { alertname: StreamMatcherPlanOld, eval_time: 85m, exp_alerts: [] }
      - alertname: StreamMatcherPlanOld
        eval_time: 100m
        exp_alerts:
          - exp_labels: { severity: warning, market: news }
            exp_annotations:
              summary: The plan of news is 1d 0h 0m 0s old, and no job has looked after it lately
              action: Start its planner job, or read that job's log.
          - exp_labels: { severity: warning, market: by-hand }
            exp_annotations:
              summary: The plan of by-hand is 8d 0h 0m 0s old, and no job has looked after it lately
              action: Start its planner job, or read that job's log.
