/* Surviving the deletion of the state folder, which logind's RemoveIPC does at logout.
 *
 * Guests map the deleted files, so copies will not do, and a deleted file cannot be linked again.
 * A small process, the holder, keeps them open instead, and the new folder gets symbolic links to
 * its descriptors. The holder outlives this host, and ends with the last guest. */
#pragma once

#include <sys/types.h>

#include "base/util.h"

struct host;

struct rescue {
    uint64_t watchful_until_ns; /* the deletion may still be going on */
    pid_t holders[8];           /* yet to be reaped */
    bool has_roster;
    int roster;
};

/* Call now and then. Opens the vault's list of stores, which nothing else keeps open. */
void rescue_prepare(struct host *host);
/* Cheap while all is well. With `for_newcomer`, also if there is no guest yet. */
void rescue_if_deleted(struct host *host, bool for_newcomer);
