/* Each benchmark's entry point. `argv[0]` is its name, and the result is the exit status. */
#pragma once

#include "base/util.h"

struct bench_command {
    const char *name;
    int (*run)(int argc, char **argv);
    const char *summary; /* NULL: for the benchmarks' own use, and left out of --help */
};

/* Runs the one of `commands` that `argv[1]` names. `prefix` is what the user typed before it. */
int bench_dispatch(const char *prefix, const struct bench_command *commands, int argc, char **argv);

int bench_mstress(int argc, char **argv);
int bench_sharing(int argc, char **argv);
int bench_speed(int argc, char **argv);
int bench_policies(int argc, char **argv);
int bench_failover(int argc, char **argv);
int bench_consolidation(int argc, char **argv);
int bench_sizing(int argc, char **argv);
int bench_blade(int argc, char **argv);
int bench_export(int argc, char **argv);
int bench_workload(int argc, char **argv);
