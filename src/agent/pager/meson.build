agent_pager = files(
  'audit.c', 'credentials.c', 'errands.c', 'evict.c', 'faults.c', 'fetch.c', 'frames.c',
  'history.c', 'home.c', 'levels.c', 'pager.c', 'scan.c', 'share.c', 'snapshot.c', 'stalls.c',
  'startup.c', 'waiting.c',
)
