#include <stdio.h>
#include <string.h>

#include "base/log.h"
#include "commands.h"
#include "harness/options.h"
#include "service/text.h"

static const struct bench_command benchmarks[] = {
    {"mstress", bench_mstress, "Hot and cold memory, partly local, beside kernel swap"},
    {"sharing", bench_sharing, "Two processes with the same data, beside KSM"},
    {"speed", bench_speed, "Every speed target, in one table"},
    {"policies", bench_policies, "Round-robin, Clock and adaptive, by guests and by latency"},
    {"failover", bench_failover, "How long a guest stalls when one of its mirrors dies"},
    {"consolidation", bench_consolidation, "How many databases fit on one machine, and how fast"},
    {"sizing", bench_sizing, "Memory saved against slowdown: --slowdown beside fixed budgets"},
    {"blade", bench_blade, "Pages a second and latency, by transport and number of hosts"},
    {"export", bench_export, "Random reads and writes of an export, beside nbdkit"},
    {"workload", bench_workload, "One workload alone, to run under `memblade run` or a profiler"},
    {0},
};

static void print_commands(FILE *stream, const char *prefix, const struct bench_command *commands)
{
    fprintf(stream, "Usage: %s NAME [OPTIONS]\n\n", prefix);
    for (; commands->name; commands++) {
        if (commands->summary)
            fprintf(stream, "  %-15s%s\n", commands->name, commands->summary);
    }
    fprintf(stream, "\n`%s NAME --help` lists the options of each.\n", prefix);
}

int bench_dispatch(const char *prefix, const struct bench_command *commands, int argc, char **argv)
{
    if (argc < 2) {
        print_commands(stderr, prefix, commands);
        return EXIT_USAGE;
    }
    if (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0) {
        print_commands(stdout, prefix, commands);
        return 0;
    }
    for (const struct bench_command *command = commands; command->name; command++) {
        if (strcmp(argv[1], command->name) == 0)
            return command->run(argc - 1, argv + 1);
    }
    log_error("there is no '%s'; `%s --help` lists the names", argv[1], prefix);
    return EXIT_USAGE;
}

int main(int argc, char **argv)
{
    int skipped = argc > 1 && strcmp(argv[1], "bench") == 0;
    text_setup();
    log_set_name("memblade bench");
    return bench_dispatch("memblade bench", benchmarks, argc - skipped, argv + skipped);
}
