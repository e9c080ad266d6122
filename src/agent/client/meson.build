agent_client = files(
  'clone.c', 'dial.c', 'holds.c', 'link.c', 'records.c', 'requests.c', 'stats.c',
)
