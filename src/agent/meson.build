# Also built into a test that holds them to a model.
agent_tables = files('regions.c', 'states.c', 'table.c')

agent_sources = [base_freestanding, proto_freestanding, agent_tables, files(
  'allowance.c', 'credentials.c', 'errands.c', 'events.c', 'evict.c', 'exec.c', 'faults.c',
  'fetch.c', 'flights.c', 'fork.c', 'frames.c', 'holds.c', 'hooks.c', 'intercept.c', 'layout.c', 'libc.c',
  'link.c', 'own_memory.c', 'pager.c', 'parking.c', 'place.c', 'policy.c', 'proc.c',
  'protection.c', 'qemu.c', 'ranges.c', 'records.c', 'remap.c', 'say.c', 'scan.c', 'share.c',
  'sift.c', 'splice.c', 'staging.c', 'start.c', 'threads.c', 'uffd.c', 'waiting.c',
)]
agent_args = []
agent_link_args = ['-Wl,-z,initfirst', '-Wl,-z,nodelete', '-Wl,--exclude-libs,ALL']
agent_deps = [declare_dependency(include_directories: includes), xxhash, lz4]
