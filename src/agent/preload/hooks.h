#pragma once

#include <stdbool.h>

/* Redirects libc's memory calls to intercept(). False if this libc is not as expected. */
bool hooks_install(void);
