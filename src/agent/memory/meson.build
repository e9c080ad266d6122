agent_memory = files(
  'events.c', 'layout.c', 'parking.c', 'place.c', 'ranges.c', 'readdress.c', 'remap.c', 'splice.c',
  'staging.c',
)
