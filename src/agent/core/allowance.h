/* The guest's part of the host's budget, in pages. */
#pragma once

#include "base/util.h"

/* How many more pages may be mapped now. */
uint64_t allowance_room(void);
/* How many should leave, so that faults find room. */
uint64_t allowance_surplus(void);
uint64_t allowance_pages(void);
uint64_t allowance_resident(void);
bool allowance_could_hold(uint64_t pages);
/* Whether a fault that needs a page should wait. Never for long: rather over budget than stuck. */
bool allowance_says_wait(void);

void allowance_spend(uint64_t pages);
void allowance_note_departures(uint64_t pages);
/* Publishes the guest's levels, and asks for more while the host has some. */
void allowance_publish(void);
void allowance_start(bool after_fork);
