# From the lowest layer up. Each includes only those before it.
foreach layer : ['os', 'core', 'client', 'memory', 'pager', 'preload']
  subdir(layer)
endforeach

# Also built into tests that hold them to models.
agent_tables = files('core/regions.c', 'core/states.c', 'core/table.c', 'os/clock.c')
agent_policy = files('core/allowance.c', 'core/policy.c', 'core/victims.c')

agent_sources = [base_freestanding, proto_freestanding, agent_os, agent_core, agent_client,
                 agent_memory, agent_pager, agent_preload]
agent_args = []
agent_link_args = ['-Wl,-z,initfirst', '-Wl,-z,nodelete', '-Wl,--exclude-libs,ALL']
agent_deps = [declare_dependency(include_directories: includes), xxhash, lz4]
