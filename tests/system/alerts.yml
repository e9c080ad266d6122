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

  - interval: 1m
    input_series:
      - {series: 'memblade_host_alarm{kind="guest_waiting"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="guest_absent"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="pages_lost"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="guest_lost_pages"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="pages_unreachable"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="pages_damaged"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="blade_emptied"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="blade_down"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="blade_silent"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="blade_problem"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="blade_unnamed"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="embedded_blade_failed"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="copies_missing"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="guest_no_reference_check"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="guest_no_address_space"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="guest_misreports"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="host_at_limit"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="deposit_table_full"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="spill_full"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="state_deleted"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="memory_short"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="export_full"}', values: 1x70}
      - {series: 'memblade_host_alarm{kind="export_stopped"}', values: 1x70}
      - {series: 'memblade_guest_unmanaged_bytes{name="locked"}', values: 9x70}
      - {series: 'memblade_guest_managed_bytes{name="locked"}', values: 1x70}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="MembladeGuestWaiting"}', value: 1}
          - {labels: '{alertname="MembladeGuestAbsent"}', value: 1}
          - {labels: '{alertname="MembladePagesLost"}', value: 2}
          - {labels: '{alertname="MembladePagesOutOfReach"}', value: 3}
          - {labels: '{alertname="MembladeBladeInTrouble"}', value: 5}
          - {labels: '{alertname="MembladeRebuildStuck"}', value: 1}
          - {labels: '{alertname="MembladeGuestKeepsPagesLocal"}', value: 2}
          - {labels: '{alertname="MembladeGuestMisreports"}', value: 1}
          - {labels: '{alertname="MembladeHostAtLimit"}', value: 3}
          - {labels: '{alertname="MembladeStateDeleted"}', value: 1}
          - {labels: '{alertname="MembladeMemoryShort"}', value: 1}
          - {labels: '{alertname="MembladeExportFull"}', value: 1}
          - {labels: '{alertname="MembladeExportStopped"}', value: 1}
          - {labels: '{alertname="MembladeUnmanagedMemory"}', value: 1}
