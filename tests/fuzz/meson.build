# The Makefile here builds the fuzzers. This tells editors and linters how to compile them.
static_library('fuzzers', 'fuzz_arena.c', 'fuzz_blade.c', 'fuzz_ring.c', 'fuzz_store.c',
               dependencies: [blade], build_by_default: false)
