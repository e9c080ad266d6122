#include "host/sightings.h"

#include <stdlib.h>
#include <string.h>

#include "base/log.h"

/* Wide buckets, since each sighting that is lost cuts a shared run in two. */
#define WAYS ((size_t)16)

static struct sighting *bucket_of(const struct sightings *sightings, uint64_t hash)
{
    return &sightings->entries[hash * WAYS & (sightings->size - 1)];
}

struct sighting *sightings_find(const struct sightings *sightings, uint64_t hash)
{
    struct sighting *bucket = sightings->size ? bucket_of(sightings, hash) : NULL;
    for (size_t i = 0; bucket && i < WAYS && bucket[i].hash; i++)
        if (bucket[i].hash == hash)
            return &bucket[i];
    return NULL;
}

static void insert(struct sightings *sightings, struct sighting sighting)
{
    struct sighting *bucket = bucket_of(sightings, sighting.hash);
    sightings->count += !bucket[WAYS - 1].hash;
    memmove(bucket + 1, bucket, (WAYS - 1) * sizeof(*bucket));
    bucket[0] = sighting;
}

static void grow(struct sightings *sightings)
{
    struct sightings old = *sightings;
    size_t size = old.size ? 2 * old.size : 256 * WAYS;
    *sightings = (struct sightings){must_allocate(size, sizeof(struct sighting)), size, 0};
    for (size_t i = old.size; i-- > 0;)
        if (old.entries[i].hash)
            insert(sightings, old.entries[i]);
    free(old.entries);
}

void sightings_add(struct sightings *sightings, struct sighting sighting, uint64_t local_pages)
{
    if (sightings->size == 0 ||
        (2 * sightings->count > sightings->size && sightings->size < 2 * local_pages))
        grow(sightings);
    insert(sightings, sighting);
}

void sightings_remove(struct sightings *sightings, struct sighting *sighting)
{
    struct sighting *last = bucket_of(sightings, sighting->hash) + WAYS - 1;
    memmove(sighting, sighting + 1, (size_t)(last - sighting) * sizeof(*sighting));
    *last = (struct sighting){0};
    sightings->count--;
}

void sightings_clear(struct sightings *sightings)
{
    free(sightings->entries);
    *sightings = (struct sightings){0};
}
