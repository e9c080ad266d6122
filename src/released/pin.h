/* This folder holds the formats of release 0.1.0 in place, and makes no code. Running guests,
 * stored files and other machines depend on every number here, so never change one. A name may
 * change, and a new field may go where there was padding or an unused field, if 0 keeps the old
 * meaning. */
#pragma once

#include <stddef.h>

#define PIN_COMPLAINT " is part of a released format: see src/released/pin.h"

#define PIN_VALUE(name, value) _Static_assert((name) == (value), #name PIN_COMPLAINT)

#define PIN_SIZE(type, bytes) _Static_assert(sizeof(struct type) == (bytes), #type PIN_COMPLAINT)

#define PIN_FIELD(type, field, offset, bytes)                                                      \
    _Static_assert(offsetof(struct type, field) == (offset) &&                                     \
                       sizeof(((struct type *)0)->field) == (bytes),                               \
                   #type "." #field PIN_COMPLAINT)
