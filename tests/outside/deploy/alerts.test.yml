rule_files:
  - ../../../deploy/prometheus/alerts.yml
evaluation_interval: 1m

tests:
  - name: just below each threshold, and with brief faults
    interval: 1m
    input_series:
      - {series: 'up{job="hooklog", instance="a"}', values: 1x60}
      - {series: 'up{job="hooklog", instance="b"}', values: 1x60}
      - {series: 'hooklog_ready{job="hooklog", instance="a"}', values: 1x28 0 1x30}
      - {series: 'hooklog_published_events_total{job="hooklog", instance="a", outcome="unavailable"}', values: 0x27 5x32}
      - {series: 'hooklog_published_events_total{job="hooklog", instance="a", outcome="refused"}', values: 0+9x60}
      - {series: 'hooklog_record_errors_total{job="hooklog", instance="a"}', values: 0x27 1x32}
      - {series: 'hooklog_oldest_due_work_seconds{job="hooklog", instance="a"}', values: 290x60}
      - {series: 'hooklog_budget_waiting{job="hooklog", instance="a", resource="events"}', values: 0x60}
      - {series: 'hooklog_budget_used_ratio{job="hooklog", instance="a", resource="events"}', values: 0.85x60}
      - {series: 'hooklog_commit_duration_seconds_sum{job="hooklog", instance="a"}', values: 0+9x60}
      - {series: 'hooklog_commit_duration_seconds_count{job="hooklog", instance="a"}', values: 0+100x60}
      - {series: 'hooklog_disk_free_bytes{job="hooklog", instance="a", database="sqlite"}', values: 2000-1x60}
      - {series: 'hooklog_purge_lag_seconds{job="hooklog", instance="a"}', values: 3500x60}
      - {series: 'hooklog_db_pool_connections_in_use{job="hooklog", instance="a"}', values: 3x60}
      - {series: 'hooklog_db_pool_connections_in_use{job="hooklog", instance="b"}', values: 9x60}
      - {series: 'hooklog_nodes{job="hooklog", instance="a"}', values: 2x60}
      - {series: 'hooklog_outbox_lag_seconds{job="hooklog", instance="a"}', values: 55x60}
      - {series: 'hooklog_outbox_refused_rows{job="hooklog", instance="a"}', values: 0x60}
      - {series: 'hooklog_mail_errors_total{job="hooklog", instance="a"}', values: 0+1x60}
      - {series: 'hooklog_mails_sent_total{job="hooklog", instance="a"}', values: 0+1x60}
      - {series: 'hooklog_ct_in_trouble{job="hooklog", instance="a", log="x"}', values: 0x60}
    promql_expr_test:
      - eval_time: 29m
        expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 31m
        expr: *firing
        exp_samples: []
      - eval_time: 60m
        expr: *firing
        exp_samples: []

  - name: just above each threshold
    interval: 1m
    input_series:
      - {series: 'up{job="hooklog", instance="a"}', values: 1x60}
      - {series: 'up{job="hooklog", instance="b"}', values: 0x60}
      - {series: 'hooklog_ready{job="hooklog", instance="a"}', values: 0x60}
      - {series: 'hooklog_published_events_total{job="hooklog", instance="a", outcome="unavailable"}', values: 0+1x60}
      - {series: 'hooklog_record_errors_total{job="hooklog", instance="a"}', values: 0+1x60}
      - {series: 'hooklog_oldest_due_work_seconds{job="hooklog", instance="a"}', values: 310x60}
      - {series: 'hooklog_budget_waiting{job="hooklog", instance="a", resource="events"}', values: 1x60}
      - {series: 'hooklog_budget_used_ratio{job="hooklog", instance="a", resource="uploads"}', values: 0.95x60}
      - {series: 'hooklog_commit_duration_seconds_sum{job="hooklog", instance="a"}', values: 0+11x60}
      - {series: 'hooklog_commit_duration_seconds_count{job="hooklog", instance="a"}', values: 0+100x60}
      - {series: 'hooklog_disk_free_bytes{job="hooklog", instance="a", database="sqlite"}', values: 1200-1x60}
      - {series: 'hooklog_purge_lag_seconds{job="hooklog", instance="a"}', values: 3700x60}
      - {series: 'hooklog_db_pool_connections_in_use{job="hooklog", instance="a"}', values: 4x60}
      - {series: 'hooklog_db_pool_connections_in_use{job="hooklog", instance="b"}', values: 10x60}
      - {series: 'hooklog_nodes{job="hooklog", instance="a"}', values: 1x60}
      - {series: 'hooklog_outbox_lag_seconds{job="hooklog", instance="a"}', values: 65x60}
      - {series: 'hooklog_outbox_refused_rows{job="hooklog", instance="a"}', values: 1x60}
      - {series: 'hooklog_mail_errors_total{job="hooklog", instance="a"}', values: 0+1x60}
      - {series: 'hooklog_mails_sent_total{job="hooklog", instance="a"}', values: 3x60}
      - {series: 'hooklog_ct_in_trouble{job="hooklog", instance="a", log="x"}', values: 1x60}
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 30m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="HooklogDown"}', value: 1}
          - {labels: '{alertname="HooklogNotReady"}', value: 1}
          - {labels: '{alertname="HooklogPublishingUnavailable"}', value: 1}
          - {labels: '{alertname="HooklogOutcomesNotRecorded"}', value: 1}
          - {labels: '{alertname="HooklogDeliveriesBehind"}', value: 1}
          - {labels: '{alertname="HooklogBudgetUsedUp"}', value: 2}
          - {labels: '{alertname="HooklogCommitsSlow"}', value: 1}
          - {labels: '{alertname="HooklogDiskFilling"}', value: 1}
          - {labels: '{alertname="HooklogPurgeBehind"}', value: 1}
          - {labels: '{alertname="HooklogQueriesQueueing"}', value: 2}
          - {labels: '{alertname="HooklogNodeMissing"}', value: 1}
          - {labels: '{alertname="HooklogOutboxBehind"}', value: 1}
          - {labels: '{alertname="HooklogOutboxRowsRefused"}', value: 1}
          - {labels: '{alertname="HooklogMailFailing"}', value: 1}
          - {labels: '{alertname="HooklogCertificateLogInTrouble"}', value: 1}

  - name: no node is listed
    interval: 1m
    input_series:
      - {series: 'up{job="other", instance="a"}', values: 0x60}
    promql_expr_test:
      - eval_time: 30m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="HooklogDown"}', value: 1}
