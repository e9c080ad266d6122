store_sources = files('store.c')
store_deps = [proto]

store = declare_dependency(dependencies: store_deps,
  link_with: static_library('store', store_sources, c_args: strict, dependencies: store_deps))
