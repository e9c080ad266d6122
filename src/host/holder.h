/* The process that keeps a deleted state folder's files open: see rescue.h. */
#pragma once

#include <sys/types.h>

#include "base/util.h"

#define HOLDER_NAME "memblade-holder"

struct held_file {
    int fd;
    char name[64]; /* within the folder */
};

/* Returns once each name is a link to the holder's descriptor, or -1 with errno set.
 * Reorders the files. */
pid_t holder_start(const char *folder, struct held_file *files, size_t count);
/* Whether the descriptor at `link`, in /proc, is a deleted file of this folder. Gives its name. */
bool holder_name_of(const char *link, const char *folder, char *name, size_t room);
/* Removes the links whose holder has gone: its process id may be another's by now. */
void holder_remove_stale_links(const char *folder);
