/* The guest's part of the host's budget, in pages. */
#pragma once

#include "base/util.h"

/* How many more pages may be mapped now. */
uint64_t allowance_room(void);
/* How many should leave, so that faults find room. */
uint64_t allowance_surplus(void);
uint64_t allowance_pages(void);
uint64_t allowance_spare(void);
/* Whether the latest fault found no room. */
bool allowance_is_exhausted(void);
uint64_t allowance_resident(void);
bool allowance_could_hold(uint64_t pages);
/* Whether a fault that needs a page should wait. Never for long: rather over budget than stuck. */
bool allowance_says_wait(void);

void allowance_spend(uint64_t pages);
void allowance_note_departures(uint64_t pages);
/* `spare` is what the host could still give without any eviction. */
void allowance_set_terms(uint64_t pages, uint64_t spare);
/* After a fork: how much of the local pages the processes that share them count instead. */
void allowance_set_borne_by_relatives(uint64_t pages);
void allowance_set_parked(uint64_t pages);
void allowance_start(bool after_fork);
