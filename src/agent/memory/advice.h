/* Every advice that Linux 7.3 has, and what it takes to keep its meaning on managed memory. */
#pragma once

#include "agent/os/call.h"

enum advice_kind {
    ADVICE_UNKNOWN,  /* the range is left to the kernel first */
    ADVICE_HARMLESS, /* the caller makes the call itself */
    ADVICE_ERRAND,
    ADVICE_NEEDS_PAGES, /* it needs the range local for the length of the call */
};

enum advice_kind advice_kind(int advice);
/* The errand: a call of madvise. */
call_handler advice_give;
