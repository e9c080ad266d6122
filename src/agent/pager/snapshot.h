/* The pager's part in a fork, which gives both sides a true snapshot.
 *
 * The pager stands still while the kernel copies the process, so the child gets a table that
 * matches its pages. The host has copied the parent's holds just before, and no page has gained one
 * since, so remote and shared pages pass by reference. The child's one thread then waits, touching
 * nothing but its stack, until a new pager watches every region.
 *
 * A child that can have no pager is forked bare: all that it inherits is made local first. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

/* An errand: whether a child would inherit any managed memory. */
call_handler snapshot_is_needed;

/* For a thread that must do without the pager for a moment. Stops all taking of pages, and maps
 * those around its stack, which may lie on the heap. Returns a token for snapshot_is_still(). */
long snapshot_keep_stack_local(void *other_stack);
/* For the pager: whether no page has been taken since. */
bool snapshot_is_still(long token);
void snapshot_stop_holding_still(void);

/* An errand. Arguments: the address of the child's parcel, and the token. After 0, the pager stands
 * still until the parent has called snapshot_thaw(). It soon gives up with -EINPROGRESS, to be
 * asked again; or fails as clone_advance() does. */
call_handler snapshot_freeze;
void snapshot_thaw(void);
/* For the child's one thread. */
void snapshot_begin_child(void);

/* The parent's errands around a bare fork. The first takes a reason. */
call_handler snapshot_begin_bare, snapshot_end_bare;
