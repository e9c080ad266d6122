#pragma once

#include "base/util.h"

enum policy {
    POLICY_ADAPTIVE,
    POLICY_CLOCK,
    POLICY_ROUND_ROBIN,
    POLICY_COUNT
};

static inline const char *policy_name(enum policy policy)
{
    static const char *const names[POLICY_COUNT] = {"adaptive", "clock", "round-robin"};
    return names[policy];
}
