/* Turning what a scan found into shared pages.
 *
 * An offer asks the host which hashes it knows. Runs of those are then taken from the guest,
 * which proves that nothing else refers to them and stops them changing. The host compares their
 * bytes with its frames, and only then are the frames mapped in their place. */
#pragma once

#include "agent/client/requests.h"

void share_drop_zeros(const uintptr_t *addresses, size_t count);
/* `hashes` covers the leaf at `base`; 0 leaves a page out. */
void share_offer(uintptr_t base, const uint64_t *hashes);
bool share_has_hint(void);
/* Shares a run that the host says has just got frames. False if there is none. */
bool share_follow_hint(void);
/* Takes in the host's answer, and ends or reuses the request. False: try later. */
bool share_finish(struct client_request *request);
