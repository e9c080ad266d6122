agent_pager = files(
  'credentials.c', 'errands.c', 'evict.c', 'faults.c', 'fetch.c', 'frames.c', 'levels.c', 'pager.c',
  'scan.c', 'share.c', 'sift.c', 'snapshot.c', 'startup.c', 'waiting.c',
)
