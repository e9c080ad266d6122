/* The pager's part in a fork, which gives both sides a true snapshot.
 *
 * The pager stands still while the kernel copies the process, so the child gets a table that
 * matches its pages. The host has copied the parent's holds just before, so remote and shared
 * pages pass by reference. The child's one thread then waits, touching nothing but its stack,
 * until a new pager watches every region. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

/* Errands of the forking thread. After the first no page is taken away. After the second, which
 * returns 0 or -errno, the pager stands still until the parent has called snapshot_thaw(). */
call_handler snapshot_hold_still, snapshot_freeze;
void snapshot_thaw(void);
/* For the child's one thread. False if it inherits no managed memory. */
bool snapshot_begin_child(void);

/* For the pager, after each errand. */
void snapshot_wait_if_frozen(void);
/* For the child's pager. 0 or -errno. */
long snapshot_take_over_regions(void);
