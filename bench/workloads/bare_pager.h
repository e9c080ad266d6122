/* The floor under any userfaultfd pager that moves real data: one thread that blocks in read(),
 * evicts round-robin into a pool in the same process, and checksums each page both ways. It knows
 * nothing of fork, DMA, sharing, read-ahead or failure. */
#pragma once

#include <jansson.h>

#include "base/util.h"

/* Takes over private anonymous memory that no other thread is using yet, and pages it from then on.
 * The heap stays local and counts against `local_bytes`, as it does under memblade. Call it once.
 */
void bare_pager_start(void *memory, uint64_t bytes, uint64_t local_bytes);
/* Adds "remote_reads" and "remote_writes" since the last call, and "local_bytes", if it runs. */
void bare_pager_report(json_t *stats);
