# Example Prometheus rules for pgbft; docs/monitoring.md describes the metrics.
#
# They expect scrape jobs whose names begin with "pgbft". Put the address of your copy of the docs
# in front of each runbook_url.
groups:
  - name: pgbft
    rules:
      - alert: PgbftReplicaDown
        expr: pgbft_replica_up == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Proxy {{ $labels.instance }} cannot reach replica {{ $labels.replica }}."
          runbook_url: docs/runbook.md#a-replica-is-down

      - alert: PgbftProcessDown
        expr: up{job=~"pgbft.*"} == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not serve its metrics."
          runbook_url: docs/runbook.md#a-replica-is-down

      # A proxy believes f+1 replicas, where one agent could be the liar.
      - alert: PgbftReplicaSuspect
        expr: pgbft_replica_state{state="suspect"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Replica {{ $labels.replica }} was outvoted, and no audit has cleared it."
          runbook_url: docs/runbook.md#a-replica-is-suspect-or-fenced

      - alert: PgbftReplicaFenced
        expr: pgbft_replica_state{state="fenced"} == 1 or pgbft_agent_replica_state{state="fenced"} == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} reports that replica {{ $labels.replica }} is fenced."
          runbook_url: docs/runbook.md#a-replica-is-suspect-or-fenced

      # The replica has already waited five seconds.
      - alert: PgbftReplicaStalled
        expr: pgbft_replica_stalled == 1
        labels:
          severity: critical
        annotations:
          summary: "Replica {{ $labels.replica }} makes no progress: {{ $labels.error }}"
          runbook_url: docs/runbook.md#a-replica-is-stalled

      - alert: PgbftAgentStalled
        expr: pgbft_agent_stalled == 1
        labels:
          severity: critical
        annotations:
          summary: "Agent {{ $labels.instance }} makes no progress: {{ $labels.error }}"
          runbook_url: docs/runbook.md#a-replica-is-stalled

      - alert: PgbftNoQuorum
        expr: sum without (replica, state) (pgbft_replica_state{state!~"down|catching-up|stalled"}) < pgbft_quorum
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "Proxy {{ $labels.instance }} has only {{ $value }} replicas, and cannot commit."
          runbook_url: docs/runbook.md#the-cluster-has-no-quorum

      - alert: PgbftReplicaLags
        expr: pgbft_replica_lag_batches > 256
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Replica {{ $labels.replica }} is {{ $value }} batches behind."
          runbook_url: docs/runbook.md#a-replica-lags

      - alert: PgbftAgentBehind
        expr: pgbft_agent_up_to_date == 0 or pgbft_agent_lag_batches > 256
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Agent {{ $labels.instance }} has not caught up with the log."
          runbook_url: docs/runbook.md#a-replica-lags

      - alert: PgbftHostsDisagree
        expr: pgbft_agent_peers_differing > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} peers of {{ $labels.instance }} have another cluster file or other server settings."
          runbook_url: docs/runbook.md#hosts-disagree

      # A rolling restart of four replicas can end four epochs.
      - alert: PgbftCoordinatorKeepsChanging
        expr: increase(pgbft_rotations_total[15m]) > 6 or increase(pgbft_agent_rotations_total[15m]) > 6
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has seen more than 6 coordinators replaced in 15 minutes."
          runbook_url: docs/runbook.md#the-coordinator-keeps-changing

      - alert: PgbftClientsRefused
        expr: rate(pgbft_client_connections_refused_total[5m]) + rate(pgbft_statements_refused_total[5m]) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Proxy {{ $labels.instance }} refuses connections or statements with 53300."
          runbook_url: docs/runbook.md#clients-are-refused

      - alert: PgbftConnectionsNearLimit
        expr: pgbft_client_connections / pgbft_client_connections_max > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Proxy {{ $labels.instance }} has used over 90% of its connections."
          runbook_url: docs/runbook.md#clients-are-refused
