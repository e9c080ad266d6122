/* What the host knows of a guest's need for memory. Starts zeroed, and is not kept on restart. */
#pragma once

#include "base/util.h"

struct guest_sizing {
    uint64_t frames_to_spare; /* how many of its shared pages may be evicted just now */
};
