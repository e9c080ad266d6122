#pragma once

#include "cli/admin.h"

/* Shows progress until the guests with these `pids`, or with none all guests, have no remote page.
 * Logs and returns false if they stop coming. */
bool set_await_home(const struct admin_options *admin, const json_t *pids);
