/* The statistics that the host reads from the channel. Only the pager writes them. */
#pragma once

#include "proto/stats.h"

void count_stat(enum statistic which, uint64_t amount);
void set_stat(enum statistic which, uint64_t value);
/* A thread has waited since `since_ns` for a remote page. */
void count_latency(uint64_t since_ns);
