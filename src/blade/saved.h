/* Where a blade with no backing leaves its pool when it stops, and finds it again: a folder like
 * that of --state-dir, named after the blade's user and its first address. */
#pragma once

#include "blade/pool.h"

struct saved_pool {
    char *path; /* NULL: none */
    int lock;
};

const char *saved_parent(void);
/* Looks for the pool that a blade at this address left, and locks it. */
bool saved_find(struct saved_pool *saved, const char *address);
/* These return NULL, or why not. Writing moves the pages out of the pool, which is then fit only
 * for closing; on failure they are all still in it. */
const char *saved_check_room(const struct pool *pool);
const char *saved_write(struct saved_pool *saved, struct pool *pool, const char *address);
void saved_close(struct saved_pool *saved, bool remove);
