# The rules for "What to alert on" in docs/operations.md. They expect each installation in a job whose name starts with `hooklog`.
groups:
  - name: hooklog
    rules:
      - alert: HooklogDown
        expr: up{job=~"hooklog.*"} == 0 or absent(up{job=~"hooklog.*"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A node does not answer Prometheus or refuses its token, or no node is listed.

      - alert: HooklogNotReady
        expr: hooklog_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The database or the scheduler is not working. /readyz says which.

      - alert: HooklogPublishingUnavailable
        expr: increase(hooklog_published_events_total{outcome="unavailable"}[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Publishers are getting 503.

      - alert: HooklogOutcomesNotRecorded
        expr: increase(hooklog_record_errors_total[2m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The database refuses to record some hook's outcomes. The server's log has the cause.

      - alert: HooklogDeliveriesBehind
        expr: hooklog_oldest_due_work_seconds > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A hook is over five minutes behind. The cause can be its own rate limit.

      - alert: HooklogBudgetUsedUp
        expr: hooklog_budget_waiting > 0 or hooklog_budget_used_ratio > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One or more orgs have used up their budget for this resource.

      - alert: HooklogCommitsSlow
        expr: rate(hooklog_commit_duration_seconds_sum[5m]) / rate(hooklog_commit_duration_seconds_count[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk or the database is slow. A commit takes over 100 ms on average.

      - alert: HooklogDiskFilling
        expr: predict_linear(hooklog_disk_free_bytes[6h], 24 * 3600) <= 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: At the pace of the last six hours, SQLite's disk is full within a day.

      - alert: HooklogPurgeBehind
        expr: hooklog_purge_lag_seconds > 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The purge is over an hour behind, and the disk will fill.

      # Only a node on SQLite reports its disk.
      - alert: HooklogQueriesQueueing
        expr: >-
          hooklog_db_pool_connections_in_use >= 10
          or (hooklog_db_pool_connections_in_use >= 4 and ignoring (database) hooklog_disk_free_bytes)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Queries are waiting for a connection to the database.

      - alert: HooklogNodeMissing
        expr: min by (job) (hooklog_nodes) < count by (job) (up)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Fewer nodes hold a lease than Prometheus has targets.

      - alert: HooklogOutboxBehind
        expr: hooklog_outbox_lag_seconds > 60
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: hooklog is over a minute behind on the outbox, or cannot read it.

      - alert: HooklogOutboxRowsRefused
        expr: max by (job) (hooklog_outbox_refused_rows) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Rows with an error are waiting in the outbox.

      # A mail is tried again after an hour at most.
      - alert: HooklogMailFailing
        expr: >-
          sum by (job) (increase(hooklog_mail_errors_total[90m])) > 0
          and sum by (job) (increase(hooklog_mails_sent_total[90m])) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The mail server is unavailable, or refuses the login. Alert mails are waiting.

      - alert: HooklogCertificateLogInTrouble
        expr: hooklog_ct_in_trouble == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A Certificate Transparency log is inconsistent, unreadable or falling behind.
