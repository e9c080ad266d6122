/* The userfaultfd's queues: threads that wait in a fault, or for their event to be read. */
#pragma once

#include "base/userfaultfd.h"
#include "base/util.h"

/* Returns once the thread is woken, or a signal comes. */
void fault_raise(uintptr_t address, uint64_t flags);
void faults_wake(uintptr_t start, size_t bytes);

/* Each announced event counts as a change under way until it has been raised and read, and its
 * thread has run again. */
void event_announce(void);
void event_raise(struct uffd_msg event);
bool change_is_under_way(void);

bool messages_are_unread(void);
/* Faults come first, whatever their order in time. */
size_t messages_read(struct uffd_msg *into, size_t room);
/* In a forked child. */
void messages_forget(void);
