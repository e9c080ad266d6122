agent_os = files(
  'call.c', 'clock.c', 'libc.c', 'mappings.c', 'own_memory.c', 'proc.c', 'protection.c', 'say.c',
  'threads.c', 'uffd.c', 'x86_64.c',
)
