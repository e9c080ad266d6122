#pragma once

#include <stdbool.h>

#include "base/util.h"

/* Redirects libc's memory calls to intercept(). False if this libc is not as expected. */
bool hooks_install(void);
