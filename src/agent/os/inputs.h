/* The descriptors that the pager waits for. poll() would fail under a lowered RLIMIT_NOFILE. */
#pragma once

#include "base/util.h"

/* 0 or -errno. */
long inputs_open(void);
/* Has no effect on a descriptor that is watched already. Closing one ends its watch. */
void inputs_watch(int fd, unsigned bit);
/* The bits of those that are readable within `patience_ns`. It may return earlier, with none. */
unsigned inputs_wait(uint64_t patience_ns);

/* Like inputs_wait(), for two descriptors of any kind: bits 0 and 1. Either may be -1. */
unsigned inputs_wait_for(int first, int second, uint64_t patience_ns);
