store_sources = files('store.c')
store_sources += files('wire_admin.c', 'wire_arenas.c', 'wire_batch.c', 'wire_dial.c',
                       'wire_remote.c', 'wire_session.c', 'wire_store.c')
store_deps = [net, threads]

store_sources += files('faults.c', 'lookup.c', 'spill.c', 'spill_file.c', 'spill_index.c',
                       'redis/call.c', 'redis/channel.c', 'redis/cluster.c', 'redis/identity.c',
                       'redis/node.c', 'redis/store.c', 'redis/uri.c')
store_deps += [threads, dependency('hiredis')]

store = declare_dependency(dependencies: store_deps,
  link_with: static_library('store', store_sources, c_args: strict, dependencies: store_deps))
