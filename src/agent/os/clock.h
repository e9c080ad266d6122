/* The pager's time: read once for each round of its loop, so that asking for it costs nothing. */
#pragma once

#include "base/util.h"

uint64_t clock_now(void);
uint64_t clock_refresh(void);

/* What the calling thread has used. */
uint64_t clock_cpu_ns(void);
