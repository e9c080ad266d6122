agent_os = files(
  'call.c', 'clock.c', 'inputs.c', 'libc.c', 'mappings.c', 'own_memory.c', 'proc.c', 'protection.c',
  'references.c', 'relatives.c', 'say.c', 'threads.c', 'uffd.c', 'x86_64.c',
)
