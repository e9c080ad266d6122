/* A page's way out. Room is made ahead of need, a batch at a time, and each call does one slice of
 * one step, so that faults are served in between:
 *
 *   take    the victims are moved into staging
 *   prove   the kernel shows that nothing else refers to them
 *   judge   zeros are dropped, and pages that still have their record's bytes are marked clean
 *   send    the rest are copied into requests; under Clock they first pass through the ring
 *   finish  the host has stored each page, or confirmed its old copy: only now is it remote
 *
 * At every step a fault gets the page back from where its bytes then are. */
#pragma once

#include "agent/client/requests.h"

/* Whether evict_step() has anything to begin or to carry on. */
bool evict_has_work(void);
/* Returns when it next has work, apart from answers of the host or the mover. */
uint64_t evict_step(void);
/* Takes in the host's answer. False: try later. */
bool evict_finish(struct client_request *request);
/* Whether a fault that needs a page should wait for room. Not if nothing can leave for now. */
bool evict_says_wait(void);
/* For a staged page that has been found to be zeros. */
void evict_drop_zeros(uintptr_t address);
void evict_start(void);
