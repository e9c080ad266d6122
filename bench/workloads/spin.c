/* A neighbour that keeps one CPU busy. */
#include "workloads/workloads.h"

int workload_spin(int argc, char **argv)
{
    flags_read(argc, argv, "workload spin", "Keeps a CPU busy until it is killed.",
               (const struct flag[]){{0}});
    for (volatile uint64_t turns = 0;;)
        turns++;
}
