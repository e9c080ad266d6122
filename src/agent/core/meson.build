agent_core = files(
  'allowance.c', 'fault_queue.c', 'guest.c', 'policy.c', 'regions.c', 'scan_schedule.c', 'states.c',
  'table.c',
)
