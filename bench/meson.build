bench_harness_lib = static_library('bench-harness',
  files('harness/args.c', 'harness/child.c', 'harness/daemon.c', 'harness/options.c',
        'harness/process.c', 'harness/results.c', 'harness/rounds.c', 'harness/table.c',
        'harness/undo.c'),
  c_args: strict, dependencies: [base, jansson, libm])
bench_harness = declare_dependency(link_with: bench_harness_lib,
                                   include_directories: include_directories('.'),
                                   dependencies: [base, jansson, libm, threads])

bench_deps = [bench_harness]
bench_sources = files('main.c')

# Paging and sharing
bench_sources += files('workloads/workload.c')

# Blades and stores

# Consolidation and the report
