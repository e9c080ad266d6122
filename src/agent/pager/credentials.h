/* Linux keeps user and group ids for each thread, and libc changes them only in threads that it
 * knows. A program that drops privileges must not leave ours with them. */
#pragma once

#include "agent/os/ids.h"

/* For a thread of the program's, after it has changed its ids. */
void credentials_changed(void);
/* The same for one that may not ask what they are. `ids` is what it set: all users or all groups.
 * With neither, our threads leave their supplementary groups. */
void credentials_set(const uint32_t *users, const uint32_t *groups);
/* For the pager: passes a change on to the scanner once that is free. */
void credentials_catch_up(void);
