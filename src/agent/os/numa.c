#include "agent/os/numa.h"

#include <linux/mempolicy.h>
#include <string.h>

#include "base/syscall.h"

#define NODES 1024

static struct policy {
    long mode; /* with its flags */
    uint64_t nodes[NODES / 64];
} policies[NUMA_POLICIES];

static int count = 1;

int numa_policy_at(uintptr_t address)
{
    struct policy found = {0};
    if (SYS(get_mempolicy, &found.mode, found.nodes, NODES + 1, address, MPOL_F_ADDR) < 0)
        return -1;
    for (int number = 0; number < count; number++)
        if (memcmp(&policies[number], &found, sizeof(found)) == 0)
            return number;
    if (count == NUMA_POLICIES)
        return -1;
    policies[count] = found;
    return count++;
}

void numa_apply_policy(unsigned number, uintptr_t start, size_t bytes)
{
    if (number > 0)
        SYS(mbind, start, bytes, policies[number].mode, policies[number].nodes, NODES + 1, 0);
}
