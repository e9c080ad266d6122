/* Blocking calls that operate a blade. Each logs the cause and the fix when it fails. */
#pragma once

#include <jansson.h>

#include "base/util.h"
#include "net/key.h"
#include "proto/wire.h"

struct wire_target {
    const char *uri;      /* shm:, tcp:// or ofi:// */
    const char *key_file; /* may be NULL; its first key is used */
    bool insecure;
    uint64_t timeout_ns; /* 0: five seconds */
};

/* The blade's statistics (see docs/network-blade.md), or NULL. A tenant sees only its own hosts. */
json_t *wire_admin_stat(const struct wire_target *target);
bool wire_admin_set_capacity(const struct wire_target *target, uint64_t capacity_bytes);
/* Drops every page of a host. `host` is its "id" or "name" in the statistics. */
bool wire_admin_forget(const struct wire_target *target, const char *host,
                       enum wire_forget_mode mode);
