/* The NUMA policies of the program's mappings, by number. They are changed like the regions. */
#pragma once

#include "base/util.h"

#define NUMA_POLICIES 256

/* The number of the policy at `address`: 0 for none, or -1 if it cannot be had. */
int numa_policy_at(uintptr_t address);
void numa_apply_policy(unsigned number, uintptr_t start, size_t bytes);
