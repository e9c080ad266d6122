bench_sources = files('../src/cli/launcher.c')
bench_deps = [base]
