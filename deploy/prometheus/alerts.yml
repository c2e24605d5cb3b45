# Markets named replay/... belong to `replay --broker` and raise no alert of their own.
groups:
  - name: stream-matcher-value
    interval: 2m # these read days of samples
    rules:
      # The floor is an expectation over whole periods, so it takes at least five of them: those of
      # the last 6 hours, or of the last week where periods are longer.
      - record: market:stream_matcher_completed_lp_ratio
        expr: |
          (
            sum by (market) (increase(stream_matcher_completed_value_total[6h]))
              / sum by (market) (increase(stream_matcher_completed_lp_value_total[6h]))
            and sum by (market) (increase(stream_matcher_completed_periods_total[6h])) >= 5
          ) or (
            sum by (market) (increase(stream_matcher_completed_value_total[7d]))
              / sum by (market) (increase(stream_matcher_completed_lp_value_total[7d]))
            and sum by (market) (increase(stream_matcher_completed_periods_total[7d])) >= 5
          )

      - alert: StreamMatcherRatioUnderFloor
        expr: |
          market:stream_matcher_completed_lp_ratio{market!~"replay/.*"}
            < max by (market) (stream_matcher_guaranteed_ratio) - 0.02
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.market }} earns {{ printf "%.2f" $value }} of its LP value, under the proved floor'
          action: Look at drift on the dashboard. Then plan again with `--learn`.

  - name: stream-matcher
    rules:
      - alert: StreamMatcherWorkerDown
        expr: up{job="stream-matcher"} == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Worker {{ $labels.instance }} does not answer
          action: Read its log and restart it. The other workers take over its markets.

      - alert: StreamMatcherNoWorkers
        expr: absent(up{job="stream-matcher"} == 1)
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: No worker is up, so nothing is decided
          action: Start a worker before retention drops the waiting impressions.

      - alert: StreamMatcherStalled
        expr: stream_matcher_stalled_seconds > 60
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The {{ $labels.stage }} of worker {{ $labels.instance }} has made no progress for {{ $value | humanizeDuration }}
          action: Its /healthz and its log give the cause. Then run `stream-matcher check`.

      # A backlog that is being worked off needs nobody.
      - alert: StreamMatcherLagGrowing
        expr: stream_matcher_lag_seconds > 30 and deriv(stream_matcher_lag_seconds[5m]) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Worker {{ $labels.instance }} is {{ $value | humanizeDuration }} behind and losing ground
          action: Check its /healthz and the brokers. If its core is full, add workers or split the market.

      # A worker finds the loss as it starts, so `increase` would miss the step from 0.
      - alert: StreamMatcherStateLost
        expr: |
          stream_matcher_state_losses_total > 0
            unless stream_matcher_state_losses_total == stream_matcher_state_losses_total offset 1h
        labels:
          severity: critical
        annotations:
          summary: Worker {{ $labels.instance }} found that Kafka has lost a shard's records
          action: Its log says what was lost, and how to go on. Then run `stream-matcher check`.

      - alert: StreamMatcherNoPlan
        expr: sum(rate(stream_matcher_unmatched_total{reason="no_plan"}[2m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Impressions keep coming for a market that has no plan
          action: Find the market in the `no_plan` decisions. Publish its plan, or fix the producer.

      - alert: StreamMatcherPlanRefused
        expr: sum(increase(stream_matcher_plans_refused_total[30m])) > 0
        labels:
          severity: warning
        annotations:
          summary: A published plan was refused, and the old one is still deciding
          action: The worker's log gives the cause. Upgrade the workers if need be, and publish again.

      - alert: StreamMatcherDeadLetters
        expr: sum(increase(stream_matcher_dead_letters_total[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: Records were set aside as dead letters in the last 10 minutes
          action: Read their causes on the dead-letters topic, fix the producer and send them again.

      - alert: StreamMatcherDedupeLimit
        expr: sum by (market) (increase(stream_matcher_dedupe_evictions_total{market!~"replay/.*"}[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.market }} forgets ids within its dedupe window, so a late retry is billed again'
          action: Raise `dedupe_limit` or shorten `dedupe` in market.toml, and publish the plan again.

      - alert: StreamMatcherCampaignBehind
        expr: max by (market, advertiser) (stream_matcher_advertiser_pace_ratio{market!~"replay/.*"}) < 0.8
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.advertiser }} in {{ $labels.market }} has delivered {{ $value | humanizePercentage }} of what is due'
          action: Run `stream-matcher status`, which gives the likely cause. Then widen its rules, raise its price or extend its flight.

      - alert: StreamMatcherVolumeDrift
        expr: |
          avg by (market) (avg_over_time(stream_matcher_volume_drift_ratio{market!~"replay/.*"}[15m])) < 0.65
            or
          avg by (market) (avg_over_time(stream_matcher_volume_drift_ratio{market!~"replay/.*"}[15m])) > 1.4
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.market }} gets {{ printf "%.2f" $value }} times its forecast traffic'
          action: Check the producers. If the traffic has really changed, plan again with `--learn`.

      - alert: StreamMatcherMixDrift
        expr: |
          avg by (market) (avg_over_time(stream_matcher_mix_drift_ratio{market!~"replay/.*"}[15m])) > 0.25
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: '{{ $value | humanizePercentage }} of the traffic of {{ $labels.market }} is off the forecast mix'
          action: Look for `unknown_type` decisions and add their edges. Then plan again with `--learn`.

  - name: stream-matcher-planner
    rules:
      # The cause may change while the job stays blocked, so it is left out of the labels.
      - alert: StreamMatcherPlannerBlocked
        expr: max by (market, instance) (stream_matcher_planner_blocked) > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Planner {{ $labels.instance }} leaves the live plan as it is
          action: Its log gives the cause. Mend the sheet, or change it if somebody has overruled it.

      # Both look back a week, so that a job that has died is still held to its interval.
      - record: market:stream_matcher_plan_lifetime_seconds
        expr: |
          2 * max by (market) (last_over_time(stream_matcher_planner_interval_seconds[7d])) + 600
            or 0 * max by (market) (stream_matcher_plan_age_seconds) + 7 * 86400

      # A plan that its job has found up to date is as good as a new one.
      - alert: StreamMatcherPlanOld
        expr: |
          max by (market) (stream_matcher_plan_age_seconds{market!~"replay/.*"})
            > market:stream_matcher_plan_lifetime_seconds
          unless
          time() - max by (market) (last_over_time(stream_matcher_planner_fresh_timestamp_seconds[7d]))
            <= market:stream_matcher_plan_lifetime_seconds
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The plan of {{ $labels.market }} is {{ $value | humanizeDuration }} old, and no job has looked after it lately
          action: Start its planner job, or read that job's log.
