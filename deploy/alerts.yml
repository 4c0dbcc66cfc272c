# Example Prometheus rules. They expect a scrape job named primerecon; see docs/deploying.md.
# `max by` folds the web processes, which all give the same figures, into one alert.
groups:
  - name: primerecon
    rules:
      - alert: PrimereconServiceDown
        expr: up{job="primerecon"} == 0 or absent(up{job="primerecon"})
        for: 2m
        labels: {urgency: page}
        annotations:
          summary: "The metrics cannot be read, so no other rule can fire."
          runbook: docs/runbook.md#service-down
      - alert: PrimereconPartSilent
        expr: max by (part) (primerecon_heartbeat_age_seconds) > 30
        for: 1m
        labels: {urgency: page}
        annotations:
          summary: "No heartbeat from {{ $labels.part }}."
          runbook: docs/runbook.md#part-silent
      - alert: PrimereconPaymentsWaiting
        expr: max(primerecon_oldest_due_job_seconds{queue="payments"}) > 30
        for: 1m
        labels: {urgency: page}
        annotations:
          summary: "Payment work is waiting for a worker."
          runbook: docs/runbook.md#work-waiting
      - alert: PrimereconWorkWaiting
        expr: max by (queue) (primerecon_oldest_due_job_seconds{queue=~"polling|checks"}) > 120
        for: 5m
        labels: {urgency: ticket}
        annotations:
          summary: "Work on {{ $labels.queue }} is waiting for a worker."
          runbook: docs/runbook.md#work-waiting
      - alert: PrimereconBulkWaiting
        expr: max(primerecon_oldest_due_job_seconds{queue="bulk"}) > 3600
        for: 5m
        labels: {urgency: ticket}
        annotations:
          summary: "Imports and backfill have waited an hour."
          runbook: docs/runbook.md#work-waiting
      - alert: PrimereconJobStuck
        expr: max by (queue) (primerecon_longest_running_job_seconds{queue=~"payments|polling"}) > 600
        for: 1m
        labels: {urgency: page}
        annotations:
          summary: "A job on {{ $labels.queue }} has run for ten minutes."
          runbook: docs/runbook.md#job-stuck-or-failing
      - alert: PrimereconJobFailing
        expr: max by (kind) (primerecon_failing_jobs) > 0
        for: 15m
        labels: {urgency: ticket}
        annotations:
          summary: "{{ $labels.kind }} keeps failing."
          runbook: docs/runbook.md#job-stuck-or-failing
      - alert: PrimereconFeedLagging
        expr: max by (account, source) (primerecon_feed_lag_seconds) > 900
        for: 5m
        labels: {urgency: ticket}
        annotations:
          summary: "{{ $labels.source }} of {{ $labels.account }} is 15 minutes behind."
          runbook: docs/runbook.md#stale-mirror
      - alert: PrimereconFeedRefused
        expr: max by (account, source) (primerecon_feeds_refused) > 0
        for: 15m
        labels: {urgency: ticket}
        annotations:
          summary: "Kraken refuses {{ $labels.source }} to {{ $labels.account }}."
          runbook: docs/runbook.md#stale-mirror
      - alert: PrimereconSeriousBreak
        expr: max by (account, severity) (primerecon_open_breaks{severity=~"high|critical"}) > 0
        for: 1m
        labels: {urgency: page}
        annotations:
          summary: "{{ $labels.account }} has a {{ $labels.severity }} break."
          runbook: docs/runbook.md#serious-break
      - alert: PrimereconUnknownInstruction
        expr: max by (account) (primerecon_instructions{state="unknown"}) > 0
        for: 3m
        labels: {urgency: page}
        annotations:
          summary: "Money of {{ $labels.account }} may have moved."
          runbook: docs/runbook.md#unknown-instruction
      - alert: PrimereconAccountPaused
        expr: max by (account) (primerecon_account_paused) == 1
        for: 1m
        labels: {urgency: page}
        annotations:
          summary: "Kraken rejected a key of {{ $labels.account }}."
          runbook: docs/runbook.md#paused-key
      - alert: PrimereconAccountHalted
        expr: max by (account) (primerecon_account_halted) == 1
        for: 1h
        labels: {urgency: ticket}
        annotations:
          summary: "Writes of {{ $labels.account }} have been halted for an hour."
          runbook: docs/runbook.md#halted-account
      - alert: PrimereconKeyUnreadable
        expr: max by (account) (primerecon_key_unreadable) == 1
        for: 1m
        labels: {urgency: page}
        annotations:
          summary: "No encryption key opens the credentials of {{ $labels.account }}."
          runbook: docs/runbook.md#key-unreadable
      - alert: PrimereconCallBudgetSpent
        # Polling leaves room for payments, so even flat out it holds the counter at little over half.
        expr: max by (account) (avg_over_time(primerecon_call_budget_used_ratio[15m])) > 0.5
        for: 15m
        labels: {urgency: ticket}
        annotations:
          summary: "{{ $labels.account }} is short of calls."
          runbook: docs/runbook.md#call-budget-spent
      - alert: PrimereconDestinationFailing
        expr: max by (id, kind) (primerecon_destination_failing) == 1 and max by (id, kind) (primerecon_oldest_pending_delivery_seconds) > 900
        for: 1m
        labels: {urgency: ticket}
        annotations:
          summary: "The {{ $labels.kind }} destination {{ $labels.id }} takes no messages."
          runbook: docs/runbook.md#destination-failing
