/* Reading a shared-memory blade's pages without its CPU. Runs on the agent's pager thread. */
#pragma once

#include "base/util.h"

/* One reader for each arena descriptor, used by one thread. */
struct arena_reader {
    int fd;
    uint64_t delay_ns;
};

/* Takes a read-only arena descriptor, which stays the caller's to close. 0 or negative errno. */
int arena_reader_open(struct arena_reader *reader, int fd);

/* Copies out the page at `place`, as given by a store's put, after any emulated link delay.
 * False if the slot has gone or its bytes do not match `checksum`: ask the blade instead. */
bool arena_read(struct arena_reader *reader, uint64_t place, uint64_t checksum, void *page);

#define ARENA_RUN_PAGES 16 /* few enough to stay in cache until they are used */

struct arena_page {
    uint64_t place;
    uint64_t checksum;
};

/* The same for the first few of 1 to ARENA_RUN_PAGES, with fewer system calls where their slots
 * lie together. Returns how many; 0 if the first failed. */
size_t arena_read_run(struct arena_reader *reader, const struct arena_page *wanted, size_t count,
                      char *pages);
