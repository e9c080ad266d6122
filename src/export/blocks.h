/* The device: blocks of one page, which the host keeps. Nothing here waits or allocates. */
#pragma once

#include "base/page.h"

/* Of some reads or writes. They have ended once `pending` is 0. */
struct outcome {
    uint32_t pending;
    uint32_t error; /* EIO or ENOSPC, whose numbers are NBD's too */
};

uint64_t blocks_count(void);
/* How many blocks from `first`, up to `most`, are alike: all holes, or none. A block that is being
 * written is no hole. */
uint64_t blocks_alike(uint64_t first, uint64_t most, bool *are_holes);
/* Changes whenever a write to the block begins, and perhaps at other times. */
uint32_t blocks_generation(uint64_t block);

/* Begins to read the first few of `count` blocks. Returns how many; 0 means to try again later. */
size_t blocks_read(uint64_t first, size_t count, char *pages, struct outcome *outcome);
/* Takes a copy of `page`; NULL is zeros. False means to try again later. */
bool blocks_write(uint64_t block, const void *page, struct outcome *outcome);
/* No outcome within this memory is touched again, nor are its pages. Writes still go ahead. */
void blocks_abandon(const void *start, size_t length);

/* For the main loop. `channel` is shared with the host. */
struct channel;
void blocks_open(struct channel *channel, uint64_t count);
/* Hands the host what has been gathered. Returns how long it may be until the next call. */
uint64_t blocks_submit(uint64_t now);
/* Takes the host's answers. Returns whether there were any. */
bool blocks_collect(uint64_t now);
