store_sources = files('store.c')
store_sources += files('wire_admin.c', 'wire_arenas.c', 'wire_batch.c', 'wire_dial.c',
                       'wire_remote.c', 'wire_session.c', 'wire_store.c')
store_deps = [proto, threads]

store = declare_dependency(dependencies: store_deps,
  link_with: static_library('store', store_sources, c_args: strict, dependencies: store_deps))
