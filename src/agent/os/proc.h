/* What /proc says of this process. After chroot it may say nothing. */
#pragma once

#include "base/util.h"

struct mapping {
    uintptr_t start;
    uintptr_t end;
    bool is_private_anonymous;
    const char *flags; /* smaps' VmFlags line, if asked for */
};

typedef void visit_mapping(const struct mapping *mapping, void *context);

bool proc_each_mapping(bool with_flags, visit_mapping *visit, void *context);
/* 0 if it cannot be read. */
uint64_t proc_number(const char *path);
/* 0 if it cannot be read. */
uint64_t proc_thread_count(void);
/* If all of the program's own threads have ended, its exit status; else -1. */
int proc_status_if_finished(unsigned own_threads);
