# promtool test rules deploy/alerts.test.yml
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: a restart and a passing suspicion raise nothing
    interval: 1m
    input_series:
      - { series: 'up{job="pgbft-agent", instance="a"}', values: 1 0 1x20 }
      - { series: 'up{job="other", instance="o"}', values: 0x22 }
      - { series: 'pgbft_replica_up{instance="p", replica="0"}', values: 1 0 1x20 }
      - { series: 'pgbft_replica_state{instance="p", replica="0", state="healthy"}', values: 1x22 }
      - { series: 'pgbft_replica_state{instance="p", replica="1", state="healthy"}', values: 1x22 }
      - { series: 'pgbft_replica_state{instance="p", replica="2", state="healthy"}', values: 0 0 1x20 }
      - { series: 'pgbft_replica_state{instance="p", replica="2", state="suspect"}', values: 1 1 0x20 }
      - { series: 'pgbft_replica_state{instance="p", replica="2", state="fenced"}', values: 0x22 }
      - { series: 'pgbft_quorum{instance="p"}', values: 3x22 }
      - { series: 'pgbft_replica_lag_batches{instance="p", replica="0"}', values: 0 900 3x20 }
      - { series: 'pgbft_agent_up_to_date{instance="a"}', values: 1 0 0 1x19 }
      - { series: 'pgbft_agent_peers_differing{instance="a"}', values: 0 3 2 1 0x18 }
      - { series: 'pgbft_rotations_total{instance="p"}', values: 0 1 2 3 4x18 }
      - { series: 'pgbft_client_connections_refused_total{instance="p"}', values: 0 0 1x20 }
      - { series: 'pgbft_statements_refused_total{instance="p"}', values: 0x22 }
      - { series: 'pgbft_client_connections{instance="p"}', values: 80x22 }
      - { series: 'pgbft_client_connections_max{instance="p"}', values: 100x22 }
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[20m])
        eval_time: 20m
        exp_samples: []

  - name: two replicas of four are gone
    interval: 1m
    input_series:
      - { series: 'up{job="pgbft-agent", instance="a"}', values: 0x5 }
      - { series: 'pgbft_replica_up{instance="p", replica="2"}', values: 0x5 }
      - { series: 'pgbft_replica_state{instance="p", replica="0", state="healthy"}', values: 1x5 }
      - { series: 'pgbft_replica_state{instance="p", replica="1", state="healthy"}', values: 1x5 }
      - { series: 'pgbft_replica_state{instance="p", replica="2", state="down"}', values: 1x5 }
      - { series: 'pgbft_replica_state{instance="p", replica="3", state="catching-up"}', values: 1x5 }
      - { series: 'pgbft_quorum{instance="p"}', values: 3x5 }
    alert_rule_test:
      - alertname: PgbftNoQuorum
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: p }
            exp_annotations:
              summary: Proxy p has only 2 replicas, and cannot commit.
              runbook_url: docs/runbook.md#the-cluster-has-no-quorum
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="PgbftNoQuorum"}', value: 1 }
          - { labels: '{alertname="PgbftProcessDown"}', value: 1 }
          - { labels: '{alertname="PgbftReplicaDown"}', value: 1 }

  - name: each lasting trouble raises its alert
    interval: 1m
    input_series:
      - { series: 'pgbft_replica_state{instance="p", replica="0", state="suspect"}', values: 1x20 }
      - { series: 'pgbft_replica_state{instance="p", replica="1", state="fenced"}', values: 1x20 }
      - { series: 'pgbft_agent_replica_state{instance="a", replica="1", state="fenced"}', values: 1x20 }
      - { series: 'pgbft_replica_lag_batches{instance="p", replica="2"}', values: 300+50x20 }
      - { series: 'pgbft_agent_up_to_date{instance="a"}', values: 0x20 }
      - { series: 'pgbft_agent_lag_batches{instance="b"}', values: 300x20 }
      - { series: 'pgbft_agent_peers_differing{instance="a"}', values: 1x20 }
      - { series: 'pgbft_rotations_total{instance="p"}', values: 0+1x20 }
      - { series: 'pgbft_agent_rotations_total{instance="a"}', values: 0+1x20 }
      - { series: 'pgbft_client_connections_refused_total{instance="p"}', values: 0+3x20 }
      - { series: 'pgbft_statements_refused_total{instance="p"}', values: 0x20 }
      - { series: 'pgbft_client_connections_refused_total{instance="q"}', values: 0x20 }
      - { series: 'pgbft_statements_refused_total{instance="q"}', values: 0+3x20 }
      - { series: 'pgbft_client_connections{instance="p"}', values: 95x20 }
      - { series: 'pgbft_client_connections_max{instance="p"}', values: 100x20 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="PgbftAgentBehind"}', value: 2 }
          - { labels: '{alertname="PgbftClientsRefused"}', value: 2 }
          - { labels: '{alertname="PgbftConnectionsNearLimit"}', value: 1 }
          - { labels: '{alertname="PgbftCoordinatorKeepsChanging"}', value: 2 }
          - { labels: '{alertname="PgbftHostsDisagree"}', value: 1 }
          - { labels: '{alertname="PgbftReplicaFenced"}', value: 2 }
          - { labels: '{alertname="PgbftReplicaLags"}', value: 1 }
          - { labels: '{alertname="PgbftReplicaSuspect"}', value: 1 }

  - name: a stall raises its alerts at once, with the error
    interval: 1m
    input_series:
      - { series: 'pgbft_replica_stalled{instance="p", replica="2", error="53100 full"}', values: 1 }
      - { series: 'pgbft_agent_stalled{instance="a", error="53100 full"}', values: 1 }
    alert_rule_test:
      - alertname: PgbftReplicaStalled
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, instance: p, replica: "2", error: 53100 full }
            exp_annotations:
              summary: "Replica 2 makes no progress: 53100 full"
              runbook_url: docs/runbook.md#a-replica-is-stalled
      - alertname: PgbftAgentStalled
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, error: 53100 full }
            exp_annotations:
              summary: "Agent a makes no progress: 53100 full"
              runbook_url: docs/runbook.md#a-replica-is-stalled
