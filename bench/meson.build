bench_harness_lib = static_library('bench-harness',
  files('harness/args.c', 'harness/child.c', 'harness/daemon.c', 'harness/options.c',
        'harness/process.c', 'harness/results.c', 'harness/rounds.c', 'harness/table.c',
        'harness/undo.c', 'paging/zipf.c', 'peers/cgroup.c', 'peers/ksm.c', 'peers/peers.c',
        'peers/swap.c', 'workloads/pattern.c', 'workloads/region.c'),
  c_args: strict, dependencies: [ini_file, text, libm])
bench_harness = declare_dependency(link_with: bench_harness_lib,
                                   include_directories: include_directories('.'),
                                   dependencies: [ini_file, text, libm, threads])

bench_deps = [bench_harness]
bench_sources = files('main.c')

# Paging and sharing
bench_sources += files('paging/mstress.c', 'paging/policies.c', 'paging/redis.c', 'paging/rig.c',
                       'paging/rig_plan.c', 'paging/sharing.c', 'paging/speed.c',
                       'paging/speed_rows.c', 'workloads/bare_fault.c', 'workloads/mstress.c',
                       'workloads/orders.c', 'workloads/workload.c', 'workloads/bare_pager.c',
                       'workloads/database.c', 'workloads/spin.c')
bench_deps += dependency('hiredis')

# Blades and stores
bench_sources += files('blade/bare.c', 'blade/blade.c', 'blade/load.c')
bench_deps += store
bench_sources += files('export/export.c')
bench_sources += files('failover/failover.c', 'workloads/stalls.c')

# Consolidation and the report
sqlite = dependency('sqlite3')
tpcc = declare_dependency(include_directories: include_directories('.'),
  dependencies: [base, sqlite, libm],
  link_with: static_library('tpcc',
    files('tpcc/check.c', 'tpcc/database.c', 'tpcc/populate.c', 'tpcc/random.c', 'tpcc/terminal.c',
          'tpcc/transactions.c'),
    c_args: strict, dependencies: [base, sqlite]))
tpcc_server_sources = files('tpcc/server.c')
bench_deps += [tpcc]
bench_sources += files('consolidation/consolidation.c', 'consolidation/fleet.c',
                       'consolidation/guest.c', 'consolidation/point.c', 'tpcc/clients.c')

# Sizing
bench_sources += files('sizing/curve.c', 'sizing/sizing.c', 'sizing/team.c', 'sizing/trial.c')
