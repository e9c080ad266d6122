agent_os = files(
  'call.c', 'clock.c', 'descriptors.c', 'door.c', 'ids.c', 'inputs.c', 'libc.c', 'mappings.c',
  'numa.c', 'own_memory.c', 'pagemap.c', 'proc.c', 'protection.c', 'references.c', 'relatives.c',
  'say.c', 'signals.c', 'sockets.c', 'threads.c', 'uffd.c', 'x86_64.c',
)
