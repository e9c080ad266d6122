# These make no system calls, and are tested against models.
host_pure = files('advice.c', 'budget.c', 'reverse_map.c', 'sightings.c')

host_deps = [vault, service, libm]
host = declare_dependency(dependencies: host_deps,
  link_with: static_library('host', host_pure,
    files('access.c', 'admission.c', 'balance.c', 'connection.c', 'control.c', 'frames.c', 'group.c', 'guest.c', 'host.c',
          'listener.c', 'paging.c', 'recovery.c', 'report.c', 'sharing.c', 'state.c'),
    c_args: strict, dependencies: host_deps))
