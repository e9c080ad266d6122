agent_pager = files(
  'audit.c', 'credentials.c', 'errands.c', 'evict.c', 'faults.c', 'fetch.c', 'frames.c',
  'heritage.c', 'history.c', 'home.c', 'keep.c', 'levels.c', 'pager.c', 'scan.c', 'share.c',
  'snapshot.c', 'stalls.c', 'startup.c', 'stopping.c', 'waiting.c',
)
