agent_core = files(
  'allowance.c', 'bpf.c', 'fault_queue.c', 'guest.c', 'parking.c', 'policy.c', 'regions.c',
  'scan_schedule.c', 'states.c', 'streams.c', 'table.c', 'unmanaged.c', 'victims.c',
)
