/* Whether a host that is not connected to its blade still has guests on this machine. */
#pragma once

#include "base/util.h"

enum survivors {
    SURVIVORS_UNKNOWN, /* it may have run on another machine */
    SURVIVORS_NONE,
    SURVIVORS_RUNNING
};

enum survivors survivors_of(uint64_t host_id);
