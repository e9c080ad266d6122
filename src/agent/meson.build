# These make no system calls, and are tested against models.
agent_pure = files('policy.c', 'states.c')

agent_sources = [base_freestanding, proto_freestanding, agent_pure, files(
  'allowance.c', 'credentials.c', 'errands.c', 'events.c', 'evict.c', 'exec.c', 'faults.c',
  'fetch.c', 'flights.c', 'fork.c', 'frames.c', 'hooks.c', 'intercept.c', 'layout.c', 'libc.c',
  'link.c', 'own_memory.c', 'pager.c', 'parking.c', 'place.c', 'proc.c', 'qemu.c', 'ranges.c',
  'records.c', 'regions.c', 'remap.c', 'say.c', 'scan.c', 'share.c', 'splice.c', 'staging.c',
  'start.c', 'table.c', 'threads.c', 'uffd.c',
)]
agent_args = []
agent_link_args = ['-Wl,-z,initfirst', '-Wl,-z,nodelete', '-Wl,--exclude-libs,ALL']
agent_deps = [declare_dependency(include_directories: includes), xxhash, lz4]
