# These make no system calls, and are tested against models.
host_pure = files('advice.c', 'budget.c', 'reverse_map.c', 'sightings.c')

host_sources = files(
  'access.c',
  'admission.c',
  'alarms.c',
  'balance.c',
  'caller.c',
  'checkup.c',
  'cloning.c',
  'connection.c',
  'control.c',
  'export.c',
  'export_memory.c',
  'export_requests.c',
  'frames.c',
  'group.c',
  'guest.c',
  'holder.c',
  'holds.c',
  'host.c',
  'limits.c',
  'listener.c',
  'pagers.c',
  'paging.c',
  'quota.c',
  'recovery.c',
  'report.c',
  'rescue.c',
  'sharing.c',
  'state.c',
  'storing.c',
  'upkeep.c',
)

host_deps = [vault, service, libm, threads]
host = declare_dependency(dependencies: host_deps,
  link_with: static_library('host', host_pure, host_sources, c_args: strict,
                            implicit_include_directories: false, # or limits.h hides libc's
                            dependencies: host_deps))
