/* Reaching the host or blade that a command names. */
#pragma once

#include <jansson.h>

#include "base/clock.h"
#include "cli/settings.h"
#include "store/wire/admin.h"

#define ADMIN_PATIENCE SECONDS(10)

const char *admin_socket(const struct admin_options *admin);
/* Takes `request` over. Returns the answer, or logs and returns NULL. */
json_t *admin_ask_host(const struct admin_options *admin, json_t *request, uint64_t patience_ns);
/* The same, where only success matters. */
bool admin_tell_host(const struct admin_options *admin, json_t *request, uint64_t patience_ns);
struct wire_target admin_blade(const struct admin_options *admin);
/* `set --forget`, which refuses while the host's guests are known to run, unless forced. */
bool admin_forget(const struct admin_options *admin);
