/* The host's work between requests. */
#pragma once

#include "base/loop.h"

struct host;

struct upkeep {
    struct timer tick;
};

/* Before the state folder is opened. */
void upkeep_start(struct host *host);
/* Finishes what is under way, before the vault is closed. */
void upkeep_finish(struct host *host);
