/* Reading the userfaultfd: faults are queued, and changes of layout are applied to the tables.
 *
 * A call that changes a registered range sleeps until its event has been read, so the pager can
 * make none itself. It gives them to the mover, and reads events until the mover is done.
 *
 * The races with calls that the program makes without libc, and why each is sound:
 *
 *   An event and a page on its way in or out. From before such a call changes a mapping until its
 *   thread has run again after we read its event, the kernel refuses our COPY and MOVE. So no page
 *   is put into or taken from a mapping that the tables do not know yet. Only the pager reads
 *   events, and it applies each one before it does anything else.
 *
 *   An event and an older fault. The kernel hands over faults first, whatever their order in time.
 *   So a fault is only queued here, and is served later by the state that its page has then.
 *
 *   A discard and a new fault. A discard's event comes before its pages go. A page that we map in
 *   between is dropped by the kernel and stays local in the table, where missing means zeros. */
#pragma once

#include "agent/os/call.h"

/* Whether there was anything to read. */
bool events_read(void);
/* Reads until no change of layout is under way. */
void events_settle(void);
/* Waits out a job that needs nothing of the pager. */
void events_await_mover(void);
void events_await_job(void (*job)(void));
/* Makes a call on the program's behalf; its events update the tables. */
long events_call(const struct call *call);
/* Moves a mapping of ours over part of a region, leaving the tables as they are. */
long events_splice(uintptr_t from, uintptr_t to, size_t bytes);

/* How a fault of the mover's own is served, while the pager waits for it. False: try again. */
void events_serve_mover_with(bool (*serve)(uintptr_t address));
/* Whether the program has been seen to change its mappings without libc. */
bool events_saw_raw_calls(void);
void events_note_raw_call(void);
