#pragma once

#include "cli/settings.h"

/* What a command with these option scopes lacks or cannot combine, with the fix; or NULL. */
const char *settings_check(const struct settings *settings, unsigned scopes);
