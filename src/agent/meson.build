agent_tables = files('core/regions.c', 'core/states.c', 'core/table.c')
agent_sources = [base_freestanding, proto_freestanding, files(
  'os/libc.c', 'os/own_memory.c', 'os/proc.c', 'os/protection.c', 'os/say.c', 'os/threads.c', 'os/uffd.c',
  'core/allowance.c', 'core/policy.c', 'core/regions.c', 'core/states.c', 'core/table.c',
  'client/holds.c', 'client/link.c', 'client/records.c', 'client/requests.c',
  'memory/events.c', 'memory/layout.c', 'memory/parking.c', 'memory/place.c', 'memory/ranges.c', 'memory/remap.c', 'memory/splice.c', 'memory/staging.c',
  'pager/errands.c', 'pager/evict.c', 'pager/faults.c', 'pager/fetch.c', 'pager/frames.c', 'pager/pager.c', 'pager/scan.c', 'pager/share.c', 'pager/sift.c', 'pager/waiting.c',
  'preload/credentials.c', 'preload/exec.c', 'preload/fork.c', 'preload/hooks.c', 'preload/intercept.c', 'preload/qemu.c', 'preload/start.c',
)]
agent_args = []
agent_link_args = ['-Wl,-z,initfirst', '-Wl,-z,nodelete', '-Wl,--exclude-libs,ALL']
agent_deps = [declare_dependency(include_directories: includes), xxhash, lz4]
