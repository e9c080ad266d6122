store_sources = files('store.c')
store_sources += files('wire/admin.c', 'wire/arenas.c', 'wire/batch.c', 'wire/dial.c',
                       'wire/remote.c', 'wire/session.c', 'wire/store.c')
store_deps = [net, threads]

store_sources += files('chaos.c', 'spill/store.c', 'spill/file.c', 'spill/index.c',
                       'redis/call.c', 'redis/channel.c', 'redis/cluster.c', 'redis/identity.c',
                       'redis/node.c', 'redis/store.c', 'redis/uri.c')
store_deps += [threads, dependency('hiredis')]

store = declare_dependency(dependencies: store_deps,
  link_with: static_library('store', store_sources, c_args: strict, dependencies: store_deps))
