/* A fork, of which the test follows only one side. */
#pragma once

#include "base/util.h"

void kernel_fork(bool as_child);
/* Whether the other side still maps the inherited pages. */
bool relative_is_alive(void);
