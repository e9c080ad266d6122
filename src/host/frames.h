/* Frames: local copies that a group's guests map read-only. The host never maps them, since
 * reading an evicted one through a mapping would fill it with zeros. */
#pragma once

#include "host/group.h"

/* Writes verified content into a record's frame. */
bool frame_fill(struct group *group, uint32_t number, const void *page);
bool frame_read(const struct group *group, uint32_t number, void *page);
void frame_note_filled(struct group *group, uint32_t number);
/* For a record that nobody holds. */
void frame_discard(struct group *group, uint32_t number);

/* What the share index goes by: the checksum, unless tests want collisions. */
uint64_t frame_key(const struct group *group, uint64_t checksum);
/* A filled frame with these very bytes, or with `page` NULL one with this checksum; or 0.
 * `preferred` is tried first. */
uint32_t frame_find(const struct group *group, uint64_t checksum, const void *page,
                    uint32_t preferred);

/* How long the next victims have been filled, or 0 if none can go now. */
uint64_t frames_victim_age(struct host *host, uint64_t now);
void frames_evict(struct host *host, uint64_t wanted);
/* Frees some remote copies of filled frames. Returns whether there may be more. */
bool frames_drop_copies(struct host *host);
/* After vault_close(). */
void frames_abandon_evictions(struct host *host);
/* The vault's take_back. */
bool frames_take_back(struct vault_owner *owner, uint64_t tag, uint32_t deposit, const void *page);
