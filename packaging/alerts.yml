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

      # One rule for each kind of alarm that needs an answer of its own. docs/alarms.md has them all.
      - alert: MembladeGuestWaiting
        expr: memblade_host_alarm{kind="guest_waiting"} > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "A guest on {{ $labels.instance }} is frozen, waiting for memory."
          action: memblade stat names the guest, and what it waits for.

      - alert: MembladeGuestAbsent
        expr: memblade_host_alarm{kind="guest_absent"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A guest on {{ $labels.instance }} is not connected to its host."
          action: Continue the guest if it is stopped. memblade stat names it.

      - alert: MembladePagesLost
        expr: memblade_host_alarm{kind=~"pages_lost|guest_lost_pages"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost pages."
          action: Restart the guests that get memory errors. memblade stat names them.

      - alert: MembladePagesOutOfReach
        expr: memblade_host_alarm{kind=~"pages_unreachable|pages_damaged|blade_emptied"} > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has pages with no good copy within reach."
          action: Bring their blade back with its pages, or give them up with memblade set --lost.

      - alert: MembladeBladeInTrouble
        expr: >
          memblade_host_alarm{
            kind=~"blade_down|blade_silent|blade_problem|blade_unnamed|embedded_blade_failed"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A blade of {{ $labels.instance }} is in trouble: {{ $labels.kind }}."
          action: memblade stat names the blade and the cause.

      - alert: MembladeRebuildStuck
        expr: memblade_host_alarm{kind="copies_missing"} > 0
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lacked mirror copies for an hour."
          action: Add a blade that has room.

      - alert: MembladeGuestKeepsPagesLocal
        expr: memblade_host_alarm{kind=~"guest_no_reference_check|guest_no_address_space"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A guest on {{ $labels.instance }} cannot evict its pages: {{ $labels.kind }}."
          action: Run memblade doctor, or raise the guest's ulimit -v.

      - alert: MembladeGuestMisreports
        expr: memblade_host_alarm{kind="guest_misreports"} > 0
        labels: {severity: warning}
        annotations:
          summary: "A guest on {{ $labels.instance }} claims memory that it does not have."
          action: The host goes by the kernel's figure. Find out who runs the guest.

      - alert: MembladeHostAtLimit
        expr: memblade_host_alarm{kind=~"host_at_limit|deposit_table_full|spill_full"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has run out of something: {{ $labels.kind }}."
          action: memblade stat names the limit to raise.

      - alert: MembladeStateDeleted
        expr: memblade_host_alarm{kind="state_deleted"} > 0
        labels: {severity: warning}
        annotations:
          summary: "The state folder of {{ $labels.instance }} was deleted under running guests."
          action: Leave the memblade-holder process running, and stop what deleted the folder.

      - alert: MembladeMemoryShort
        expr: memblade_host_alarm{kind="memory_short"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is short of memory, and its guests can give up no more."
          action: Add a network blade or capacity, lower minimums, or stop something.

      - alert: MembladeExportFull
        expr: memblade_host_alarm{kind="export_full"} > 0
        labels: {severity: critical}
        annotations:
          summary: "Writes to an export on {{ $labels.instance }} fail, since every blade is full."
          action: Add capacity, or trim the device.

      - alert: MembladeExportStopped
        expr: memblade_host_alarm{kind="export_stopped"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An export on {{ $labels.instance }} is not running, and its blocks still take room."
          action: Start it again, or free it with memblade export --forget.

      - alert: MembladeUnmanagedMemory
        expr: memblade_guest_unmanaged_bytes > memblade_guest_managed_bytes
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "Most of the memory of {{ $labels.name }} cannot be managed."
          action: memblade stat --json gives the reason, as unmanaged_reason.
