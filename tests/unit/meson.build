# test_NAME.c, and what it links.
unit_tests = {
  # base and cli
  'ini_file': ini_file,
  'views': [views, service],
  'page_hash': [base],

  # blade and wire
  'grants': [blade],
  'pool': [blade],
  'wire': [blade, store],

  # stores and vault
  'store': [store],
  'spill': [store],
  'vault': [vault, declare_dependency(sources: files('mock_blade.c'))],
  'vault_changes': [vault, declare_dependency(sources: files('mock_blade.c'))],
  'vault_model': [vault, declare_dependency(sources: files('mock_blade.c'))],

  # agent and host
  'budget': [host],
  'free_memory': [host],
  'slowdown': [host],
  'page_table': [base, declare_dependency(sources: agent_tables)],
  'policy': [base, declare_dependency(sources: [agent_tables, agent_policy])],
  'units': [base],

  # export
  'export': [proto, declare_dependency(sources: [export_protocol, files('mock_export_host.c')])],

  # benchmarks
  'bench_stats': [bench_harness],
  'bench_workloads': [bench_harness, lz4],

  # cost model
  'cost_model': plan,
  'tpcc': tpcc,
}

foreach name, needs : unit_tests
  test(name, executable('test_' + name, 'test_' + name + '.c', dependencies: [cmocka, needs]),
       timeout: 120)
endforeach

test('reverse_map', executable('test_reverse_map', 'test_reverse_map.c',
                               dependencies: [cmocka, host, threads]),
     suite: 'threads', timeout: 120)
