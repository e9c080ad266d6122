# Prometheus alert rules for memblade. Add this file to rule_files in prometheus.yml.
groups:
  - name: memblade
    rules:
      - alert: MembladeDaemonDown
        expr: up{job=~"memblade.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          action: Start the host or blade again. Faults that need it wait until then.

      - alert: MembladeBladeDown
        expr: memblade_host_blade_state{state="down"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.uri }}."
          action: Bring the blade back, or give its pages up with memblade set --lost.

      - alert: MembladeReadsWaiting
        expr: memblade_host_waiting_reads > 0 and memblade_host_alarms > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Guests on {{ $labels.instance }} wait for pages that no blade can give."
          action: memblade stat names the cause.

      - alert: MembladeBladeNearlyFull
        expr: memblade_blade_stored_bytes / memblade_blade_capacity_bytes > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The blade {{ $labels.instance }} is {{ $value | humanizePercentage }} full."
          action: Raise its capacity with memblade set, or add a blade.

      - alert: MembladeHostNearlyOutOfRoom
        expr: >
          memblade_host_blade_used_bytes
            / (memblade_host_blade_used_bytes + memblade_host_blade_room_bytes) > 0.9
          and ignoring (state) memblade_host_blade_state{state="up"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has little room left on {{ $labels.uri }}."
          action: Raise the blade's capacity or the host's blade-max, or add a blade.

      - alert: MembladeMirrorCopyMissing
        expr: memblade_host_missing_copies > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks {{ $value }} mirror copies."
          action: Each copy needs a blade of its own that is up and has room.

      - alert: MembladeGuestThrashing
        expr: rate(memblade_guest_stall_seconds_total[5m]) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} waits on faults {{ $value | humanizePercentage }} of the time."
          action: Give it more local memory. memblade stat estimates how much would help.

      - alert: MembladeOverBudget
        expr: memblade_host_over_budget_bytes > 0.05 * memblade_host_local_limit_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanize1024 }}B over its budget."
          action: Pages have nowhere to go. Add blade capacity or a spill file.

      - alert: MembladeDamagedPages
        expr: increase(memblade_host_checksum_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} got damaged pages back."
          action: The host's log names the blade. Drain it and test its memory.
