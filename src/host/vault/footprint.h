/* How much of this machine's memory something takes, by the kernel's figures. */
#pragma once

#include <sys/types.h>

#include "base/util.h"

/* Of a file, or of those in a folder. 0 unless the file system is in memory. */
uint64_t footprint_of_files(const char *path);
/* Its own memory and page tables, without the files that it maps. */
uint64_t footprint_of_process(pid_t pid);
