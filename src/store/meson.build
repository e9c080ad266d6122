store_sources = files('chaos.c', 'machine.c', 'store.c', 'spill/file.c', 'spill/index.c', 'spill/store.c',
                      'wire/admin.c', 'wire/arenas.c', 'wire/batch.c', 'wire/dial.c',
                      'wire/forget.c', 'wire/owner.c',
                      'wire/remote.c', 'wire/session.c', 'wire/store.c')
store_deps = [net, threads]
subdir('redis')

store = declare_dependency(dependencies: store_deps,
  link_with: static_library('store', store_sources, c_args: strict, dependencies: store_deps))
