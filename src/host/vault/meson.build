vault_sources = files('blades.c', 'describe.c', 'drops.c', 'embedded.c', 'fields.c', 'footprint.c',
                      'get.c', 'history.c', 'keep.c', 'links.c', 'lives.c', 'mend.c', 'names.c',
                      'operator.c', 'put.c', 'roster.c', 'survivors.c', 'table.c', 'tasks.c',
                      'vault.c')

vault = declare_dependency(dependencies: [store, service],
  link_with: static_library('vault', vault_sources, c_args: strict,
                            dependencies: [store, service]))
