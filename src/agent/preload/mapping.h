/* Deciding, on the program's thread, which of its calls on mappings concern us. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

call_handler mapping_mmap, mapping_munmap, mapping_mremap, mapping_mprotect, mapping_shmat,
    mapping_brk;
call_handler mapping_mlock, mapping_munlock, mapping_mlockall, mapping_munlockall;
call_handler mapping_mbind;
/* For a call that gives a range something which a splice would lose. */
long mapping_make_special(const struct call *call, long address, long length);

/* False also for a range that the kernel will refuse. */
bool mapping_concerns_us(long address, long length);
/* No local page of this range is evicted or shared until it is mapped or protected anew. */
void mapping_keep_local(uintptr_t start, size_t bytes);
