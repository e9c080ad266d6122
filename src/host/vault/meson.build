vault_sources = files('describe.c', 'drops.c', 'embedded.c', 'get.c', 'keep.c', 'tasks.c', 'links.c',
                      'mend.c', 'names.c', 'operator.c', 'put.c', 'blades.c', 'table.c',
                      'vault.c')

vault = declare_dependency(dependencies: [store],
  link_with: static_library('vault', vault_sources, c_args: strict, dependencies: [store]))
