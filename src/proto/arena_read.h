/* Reading a shared-memory blade's pages without its CPU. Runs on the agent's pager thread. */
#pragma once

#include "base/util.h"

/* One reader for each arena descriptor, used by one thread. */
struct arena_reader {
    int fd;
    uint64_t private_words[15];
};

/* Takes a read-only arena descriptor, which stays the caller's to close. 0 or negative errno. */
int arena_reader_open(struct arena_reader *reader, int fd);

/* Copies out the page at `place`, as given by a store's put, after any emulated link delay.
 * False if the slot has gone or its bytes do not match `checksum`: ask the blade instead. */
bool arena_read(struct arena_reader *reader, uint64_t place, uint64_t checksum, void *page);
