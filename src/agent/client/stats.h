/* What the pager and the host tell each other in passing, through the channel. */
#pragma once

#include "proto/channel.h"

void count_stat(enum statistic which, uint64_t amount);
void set_stat(enum statistic which, uint64_t value);
/* A thread has waited since `since_ns` for a remote page. */
void count_latency(uint64_t since_ns);

void set_trouble(enum trouble trouble, bool present);
bool host_has_feature(enum host_feature feature);
