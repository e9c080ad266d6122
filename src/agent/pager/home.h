/* Bringing pages back that no thread has asked for. */
#pragma once

#include "base/util.h"

/* For an errand to call again and again, once the range is unevictable and unshareable. True when
 * every page that the guest has touched is mapped, private and writable. The budget does not hold
 * this back. */
bool home_gather(uintptr_t start, uintptr_t end);
/* While the host says so: fetches remote pages and refills frames, within the allowance. Returns
 * when it next has work. */
uint64_t home_step(void);
