/* What the processor and the fault handler do when a thread touches a page. */
#pragma once

#include "base/util.h"

enum outcome {
    ACCESS_GRANTED, /* until the thread is next preempted */
    ACCESS_AGAIN,   /* it has waited in a fault */
    ACCESS_SIGSEGV,
    ACCESS_SIGBUS
};

enum outcome access_try(uintptr_t address, bool is_write);
/* Never ACCESS_AGAIN. */
enum outcome access_page(uintptr_t address, bool is_write);
