# No rule names a job: a process is Crossbook's if it has crossbook_build_info.
groups:
  - name: crossbook
    rules:
      - alert: CrossbookNoGateway
        expr: |
          absent(crossbook_ready == 1 and on (instance) crossbook_build_info{service=~"gateway|up"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No gateway is ready.
          runbook: docs/alerts.md#crossbooknogateway

      # Kafka takes about 10 s to replace a dead leader.
      - alert: CrossbookServerOutage
        expr: max by (cause) (crossbook_outage{cause!="database"}) == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "A process cannot trade: {{ $labels.cause }}."
          runbook: docs/alerts.md#crossbookserveroutage

      - alert: CrossbookShardUnowned
        expr: |
          (
            max by (role) (crossbook_shards)
            unless
            count by (role) (group by (role, shard) (crossbook_checkpoint_age_seconds))
              >= max by (role) (crossbook_shards)
          )
          or absent(crossbook_shards{role="matcher"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A {{ $labels.role }} shard is not running on any replica.
          runbook: docs/alerts.md#crossbookshardunowned

      - alert: CrossbookCheckpointStale
        expr: min by (role, shard) (crossbook_checkpoint_age_seconds) > 60
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.role }}-{{ $labels.shard }} cannot write its checkpoint."
          runbook: docs/alerts.md#crossbookcheckpointstale

      - alert: CrossbookBlocksStalled
        expr: max(crossbook_block_height) == max(crossbook_block_height offset 1m)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No new block has opened.
          runbook: docs/alerts.md#crossbookblocksstalled

      - alert: CrossbookCallsUnavailable
        expr: |
          sum(rate(crossbook_calls_total{code="UNAVAILABLE"}[5m]))
            / sum(rate(crossbook_calls_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of calls end in UNAVAILABLE."
          runbook: docs/alerts.md#crossbookcallsunavailable

      - alert: CrossbookRestarting
        expr: |
          changes(process_start_time_seconds[15m]) >= 3
            and on (instance) last_over_time(crossbook_build_info[15m])
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."
          runbook: docs/alerts.md#crossbookrestarting

      # This rule and the next read kube-state-metrics. Only a successful Job has a completion time.
      - alert: CrossbookAuditFailed
        expr: |
          max(
            kube_job_created{job_name=~"crossbook-audit.*"}
              and on (namespace, job_name) kube_job_failed{condition="true"} == 1
          ) > (max(kube_job_status_completion_time{job_name=~"crossbook-audit.*"}) or vector(0))
        labels: { severity: critical }
        annotations:
          summary: The last audit has failed.
          runbook: docs/alerts.md#crossbookauditfailed

      - alert: CrossbookAuditOverdue
        expr: |
          time() - (
            max(kube_job_status_completion_time{job_name=~"crossbook-audit.*"})
              or max(kube_cronjob_created{cronjob="crossbook-audit"})
          ) > 3 * 3600
        labels: { severity: warning }
        annotations:
          summary: No audit has passed for three hours.
          runbook: docs/alerts.md#crossbookauditoverdue

      - alert: CrossbookLogNotTrimmed
        expr: max by (role, shard) (crossbook_snapshot_overdue_seconds) > 300
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.role }}-{{ $labels.shard }} cannot write a snapshot or trim its log."
          runbook: docs/alerts.md#crossbooklognottrimmed

      # This counts from the process's start, since it may find damage before its first scrape.
      - alert: CrossbookCheckpointDamaged
        expr: crossbook_damaged_checkpoints_total > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has found a damaged checkpoint, and rebuilt it."
          runbook: docs/alerts.md#crossbookcheckpointdamaged

      - alert: CrossbookProcessDown
        expr: up == 0 and on (instance) last_over_time(crossbook_build_info[1d])
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
          runbook: docs/alerts.md#crossbookprocessdown

      - alert: CrossbookNotReady
        expr: crossbook_ready == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is running but not ready."
          runbook: docs/alerts.md#crossbooknotready

      - alert: CrossbookShardLagging
        expr: min by (role, shard) (crossbook_shard_lag_records) > 100
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.role }}-{{ $labels.shard }} is {{ $value }} records behind."
          runbook: docs/alerts.md#crossbookshardlagging

      - alert: CrossbookFeedLagging
        expr: max by (instance) (crossbook_feed_lag_seconds) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} shows changes {{ $value | humanizeDuration }} late."
          runbook: docs/alerts.md#crossbookfeedlagging

      - alert: CrossbookShardReloading
        expr: sum by (role, shard) (increase(crossbook_shard_reloads_total[15m])) > 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.role }}-{{ $labels.shard }} keeps reloading."
          runbook: docs/alerts.md#crossbookshardreloading

      - alert: CrossbookSlowAnswers
        expr: |
          histogram_quantile(0.99, sum by (method, le) (rate(
            crossbook_request_seconds_bucket{method=~"Submit|(Place|Cancel|Modify)Order"}[5m]
          ))) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: One {{ $labels.method }} in a hundred takes over a second.
          runbook: docs/alerts.md#crossbookslowanswers

      - alert: CrossbookOverloaded
        expr: sum(rate(crossbook_refusals_total{reason="OVERLOADED"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Gateways keep refusing work as OVERLOADED.
          runbook: docs/alerts.md#crossbookoverloaded

      - alert: CrossbookInternalErrors
        expr: sum by (method) (increase(crossbook_calls_total{code="INTERNAL"}[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.method }} has failed with INTERNAL."
          runbook: docs/alerts.md#crossbookinternalerrors

      - alert: CrossbookClockWrong
        expr: abs(crossbook_clock_error_seconds) > 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The clock of {{ $labels.instance }} is {{ $value }} s from the agreed time.
          runbook: docs/alerts.md#crossbookclockwrong

      - alert: CrossbookHalted
        expr: max(crossbook_halted) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The exchange is halted.
          runbook: docs/alerts.md#crossbookhalted

      - alert: CrossbookPairHeld
        expr: max by (role, shard) (crossbook_busy_pairs) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A pair of matcher {{ $labels.shard }} is holding orders behind a sweep or a cascade.
          runbook: docs/alerts.md#crossbookpairheld

      # The alert also fires if the metric is absent but was present within the last day.
      - alert: CrossbookHistoryLagging
        expr: |
          min(crossbook_history_lag_seconds) > 60
            or (max(max_over_time(crossbook_history_lag_seconds[1d])) unless max(crossbook_history_lag_seconds))
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The history is behind or down, and the log is growing.
          runbook: docs/alerts.md#crossbookhistorylagging

      - alert: CrossbookMixedVersions
        expr: count(group by (version) (crossbook_build_info)) > 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} versions are running at once."
          runbook: docs/alerts.md#crossbookmixedversions
