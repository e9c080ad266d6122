/* How a guest is faring, as its agent tells the host. The texts may lack their final 0. */
#pragma once

#include <stdatomic.h>

#include "base/util.h"

enum wait_cause {
    WAIT_NONE,
    WAIT_FOR_HOST,     /* it is down, or does not answer */
    WAIT_FOR_PAGE,     /* the host has been asked for it */
    WAIT_FOR_ROOM,     /* in its allowance */
    WAIT_FOR_MEMORY,   /* the kernel has none for the page */
    WAIT_FOR_MAPPINGS, /* vm.max_map_count */
    WAIT_CAUSES,
};

enum trouble {
    /* It cannot tell whether the kernel still refers to a page, so it keeps them all local. */
    TROUBLE_NO_REFERENCE_CHECK = 1 << 0,
    /* Its tables cannot grow, so further pages stay local. */
    TROUBLE_NO_ADDRESS_SPACE = 1 << 1,
};

struct condition {
    char version[16];                  /* the agent's MEMBLADE_VERSION */
    _Atomic uint64_t waiting_since_ns; /* of the longest wait under way, on CLOCK_MONOTONIC */
    _Atomic uint32_t waiting_for;      /* its enum wait_cause */
    _Atomic uint32_t waiting_reads;    /* faults that wait for a remote page now */
    _Atomic uint64_t lost_pages;       /* poisoned so far */
    _Atomic uint64_t unmanaged_bytes;
    _Atomic uint32_t troubles;
    uint32_t unused;
    char unmanaged_reason[128]; /* the latest, as a sentence */
};
