/* The adaptive policy: how long a local page is spared. Only the pager uses it.
 *
 * User space cannot see that a local page is used, only how long a remote one stays away. So a
 * page's rate of use is estimated as its returns over its time spent remote. Time is counted in
 * turnovers: as many evictions as there are local pages. Most pages have little history, so that of
 * their block stands in for what they lack; it is read when the hand comes by, and so follows a hot
 * set that moves. A page survives passes of the hand in proportion to the square of its rate.
 *
 * The constants were fitted on a database's page trace and on skewed, clustered and moving loads.
 * Knowing which pages are written gained nothing more there, so the kernel is not asked. */
#pragma once

#include "agent/core/table.h"

#define LONGEST_LIFE 60

/* Returns the count of evictions before this one. */
uint32_t policy_note_eviction(void);
uint32_t policy_evictions(void);
/* The page is local again, after `distance` other evictions. */
void policy_note_return(uintptr_t address, uint32_t distance);
/* The scanner has found a local page changed. */
void policy_note_write(struct page *page);
/* The page could not be taken, and is left alone for a while under every policy. */
void policy_note_refusal(struct page *page);

/* For the hand: brings the block's history up to date, and returns its pages' usual rate. */
float policy_visit_block(struct leaf *leaf, size_t block);
bool policy_spares(const struct page *page, float block_rate);
