/* Whose memory is whose, when guests share it. Sizes are in pages. */
#pragma once

#include "host/guest.h"

/* Its shared pages whose frames are filled, and those whose frames are not. */
uint64_t tally_shared_pages(const struct guest *guest);
uint64_t tally_shared_away(const struct guest *guest);
/* The allowance in which all of its private pages would stay local. */
uint64_t tally_private_room(const struct guest *guest);

/* Divides each group's frames among its guests, in proportion to the pages that they share. */
void tally_guests(struct host *host);

/* All guests, with those of one `key` adjacent. The caller frees the array. */
struct keyed_guest {
    uint64_t key;
    struct guest *guest;
};
struct keyed_guest *tally_sort(const struct host *host, uint64_t (*key)(const struct guest *));
/* The index after the last guest with the same key as the `first`. */
size_t tally_end_of_key(const struct host *host, const struct keyed_guest *sorted, size_t first);
