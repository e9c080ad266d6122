# For `promtool test rules`: each alert fires for the series in trouble, and for no other.
rule_files: [../../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'memblade_host_blade_state{uri="bad",state="down"}', values: 1x30}
      - {series: 'memblade_host_blade_state{uri="good",state="down"}', values: 0x30}
      - {series: 'memblade_host_blade_state{uri="full",state="up"}', values: 1x30}
      - {series: 'memblade_host_blade_used_bytes{uri="full"}', values: 95x30}
      - {series: 'memblade_host_blade_room_bytes{uri="full"}', values: 5x30}
      - {series: 'memblade_blade_stored_bytes{instance="full"}', values: 95x30}
      - {series: 'memblade_blade_capacity_bytes{instance="full"}', values: 100x30}
      - {series: 'memblade_blade_stored_bytes{instance="roomy"}', values: 50x30}
      - {series: 'memblade_blade_capacity_bytes{instance="roomy"}', values: 100x30}
      - {series: 'memblade_host_missing_copies{instance="stuck"}', values: 9x30}
      - {series: 'memblade_host_missing_copies{instance="rebuilt"}', values: 9x3 0x26}
      - {series: 'memblade_guest_stall_seconds_total{name="starved"}', values: 0+30x30}
      - {series: 'memblade_guest_stall_seconds_total{name="content"}', values: 0+1x30}
    promql_expr_test:
      - expr: count without (alertstate, severity, state) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="MembladeBladeDown",uri="bad"}', value: 1}
          - {labels: '{alertname="MembladeBladeNearlyFull",instance="full"}', value: 1}
          - {labels: '{alertname="MembladeHostNearlyOutOfRoom",uri="full"}', value: 1}
          - {labels: '{alertname="MembladeMirrorCopyMissing",instance="stuck"}', value: 1}
          - {labels: '{alertname="MembladeGuestThrashing",name="starved"}', value: 1}
