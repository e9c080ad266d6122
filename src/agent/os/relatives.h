#pragma once

#include "base/util.h"

/* How much of `pages` of this process's anonymous memory the kernel reckons to other processes that
 * share them since a fork; 0 if it will not say. It takes about 10 ms for each GiB. */
uint64_t os_pages_borne_by_relatives(uint64_t pages);
