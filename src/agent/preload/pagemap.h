/* A program that asks /proc/self/pagemap which pages it has touched would take a remote page for an
 * untouched one, and a shared page for a file's. So all its memory is local while it can ask. */
#pragma once

#include "agent/os/call.h"

/* open, openat or openat2, made by `make`. */
long pagemap_watch_open(const struct call *call, call_handler *make);
/* Before the pager starts: until then opens go unwatched. */
void pagemap_find_open_ones(void);
