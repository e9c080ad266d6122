/* MEMBLADE_FAULTS=name:N,... forces rare paths, for tests. */
#pragma once

#include <string.h>

#include "base/util.h"

#define FAULTS_VARIABLE "MEMBLADE_FAULTS"

/* N for `name` in the variable's value, which may be NULL; or 0. */
static inline uint64_t fault_point(const char *list, const char *name)
{
    size_t length = strlen(name);
    for (const char *entry = list; entry; entry = strchr(entry, ',')) {
        entry += *entry == ',';
        if (strncmp(entry, name, length) != 0 || entry[length] != ':')
            continue;
        uint64_t value = 0;
        for (entry += length + 1; *entry >= '0' && *entry <= '9'; entry++)
            value = value * 10 + (uint64_t)(*entry - '0');
        return value;
    }
    return 0;
}
