#pragma once

#include "cli/settings.h"

/* What a command with these option scopes lacks or cannot combine, with the fix; or NULL. */
const char *settings_check(const struct settings *settings, unsigned scopes);
/* Warns of sizes that the machine cannot back. */
void settings_warn(const struct settings *settings);
/* Whether `set` is to change a host's settings or a guest's limits. */
bool settings_steer(const struct admin_options *admin);
