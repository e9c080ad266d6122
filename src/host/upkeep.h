/* The host's work between requests. */
#pragma once

#include "base/loop.h"
#include "host/pagers.h"
#include "host/quota.h"
#include "host/rescue.h"

struct upkeep {
    struct timer tick;
    struct timer slice;
    struct timer listen_again;
    struct pagers pagers;
    struct quota quota;
    struct rescue rescue;
    bool keeps_copies; /* some filled frame may also have a deposit */
};

/* Before the state folder is opened. */
void upkeep_start(struct host *host);
/* There is more for holds_continue(). */
void upkeep_continue_soon(struct host *host);
/* Finishes what is under way, before the vault is closed. */
void upkeep_finish(struct host *host);
