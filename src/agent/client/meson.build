agent_client = files(
  'holds.c', 'link.c', 'records.c', 'requests.c', 'stats.c',
)
