/* Where each hash was last seen in a private page. It forgets the oldest, and may be out of date:
 * it only suggests pages worth comparing. Starts zeroed. */
#pragma once

#include "base/util.h"

#define SIGHTING_GUEST_BITS 28

struct sighting {
    uint64_t hash; /* 0: empty */
    uint64_t page : 36;
    uint64_t guest : SIGHTING_GUEST_BITS;
};

struct sightings {
    struct sighting *entries;
    size_t size;
    size_t count;
};

struct sighting *sightings_find(const struct sightings *sightings, uint64_t hash);
/* `local_pages` bounds the table's growth. The hash must not be there yet. */
void sightings_add(struct sightings *sightings, struct sighting sighting, uint64_t local_pages);
void sightings_remove(struct sightings *sightings, struct sighting *sighting);
void sightings_clear(struct sightings *sightings);
