/* How a guest is faring. All that it says of itself is bounded here, and checked where it can be.
 */
#pragma once

#include "host/guest.h"

struct wait {
    enum wait_cause cause;
    uint64_t length_ns;
    uint32_t reads;
};

/* The longest wait under way. */
struct wait checkup_wait(const struct guest *guest, uint64_t now);
uint64_t checkup_lost_pages(const struct guest *guest);
uint64_t checkup_unmanaged_bytes(const struct guest *guest);

/* For an agent that counts a stall only once it is over. */
void checkup_count_stall(struct guest *guest, uint64_t now);
/* Compares the local memory that it claims with the kernel's figure. */
void checkup_verify_memory(struct guest *guest, uint64_t now);
