#include <stdio.h>
#include <stdlib.h>

#include "workloads/workloads.h"

void workload_answer(json_t *stats)
{
    json_dumpf(stats, stdout, JSON_REAL_PRECISION(9));
    putchar('\n');
    fflush(stdout);
    json_decref(stats);
}

bool workload_read_order(char verb[16], uint64_t *number)
{
    char line[64];
    if (!fgets(line, sizeof(line), stdin))
        return false;
    size_t length = strcspn(line, " \r\n");
    snprintf(verb, 16, "%.*s", (int)length, line);
    *number = strtoull(line + length, NULL, 10);
    return true;
}
