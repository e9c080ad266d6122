/* The calling thread's user and group ids. */
#pragma once

#include "base/util.h"

#define ID_UNCHANGED UINT32_MAX

struct ids {
    uint32_t users[3], groups[3]; /* real, effective and saved */
    uint32_t more_groups[1024];
    long more_count; /* negative: unchanged */
};

void ids_read(struct ids *ids);
/* What this thread may not change stays as it is. */
void ids_apply(const struct ids *ids);
long ids_process(void);
