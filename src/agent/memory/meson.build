agent_memory = files(
  'advice.c', 'clean.c', 'defragment.c', 'events.c', 'huge.c', 'inherited.c', 'layout.c',
  'map_count.c', 'moves.c', 'place.c', 'ranges.c', 'readdress.c', 'remap.c', 'splice.c',
  'staging.c',
)
