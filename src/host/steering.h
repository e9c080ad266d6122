/* Changing the host's settings and the guests' limits while they run. */
#pragma once

#include "host/host.h"

/* Serves a "set" or "steer" request of `user`. Returns the answer. A refusal changes nothing. */
json_t *steer(struct host *host, const json_t *request, uid_t user);
