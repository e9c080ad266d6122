/* Who this process is. It is set before main(), and any thread may then read it. */
#pragma once

#include "proto/ticket.h"

struct guest_facts {
    struct ticket ticket;
    char name[NAME_ROOM];
    bool is_qemu;
    bool keeps_private; /* its options opt all its memory out of sharing */
    const char *faults; /* MEMBLADE_FAULTS */
};

extern struct guest_facts guest;
