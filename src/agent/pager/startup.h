/* Starting the pager's thread: in a process that has grown large, is about to confine itself, or
 * has just been forked. */
#pragma once

#include "base/util.h"

/* Starts it unless that has been tried, and waits until it serves or has failed. A signal handler
 * ends the wait unless `insists`. `report` is called once, on some thread, with why it cannot. */
void pager_start(bool insists, void (*report)(const char *problem));
/* Whether pager_start() has been called. */
bool pager_is_wanted(void);
/* For the child of a fork that came before the pager served. */
void pager_forget_start(void);

enum child_verdict {
    CHILD_HAS_PAGER = 'y',
    CHILD_HAS_NO_PAGER = 'n', /* and has run none of the program, so it can be forked again */
};

/* For a forked child's one thread, with signals blocked. It sends its verdict through `parcel`, and
 * returns only if the pager serves. */
void pager_start_in_child(int parcel, uint64_t signal_mask);
/* False in a child that was forked without our knowledge. */
bool pager_is_in_this_process(void);
