/* The vault's share of a host's options. */
#pragma once

#include <string.h>

#include "host/options.h"
#include "host/vault/vault.h"

_Static_assert(HOST_MAX_BLADES == VAULT_MAX_NAMED_BLADES, "the lists are copied whole");

static inline struct vault_options vault_settings(const struct host_options *host)
{
    struct vault_options options = {
        .listen = host->listen,
        .blade_count = host->blade_count,
        .copies = host->copies,
        .spill = host->spill,
        .key_file = host->key_file,
        .insecure = host->insecure,
        .host_name = host->host_name,
        .blade_min_bytes = host->blade_min_bytes,
        .blade_max_bytes = host->blade_max_bytes,
        .blade_weight = host->blade_weight,
        .blade_timeout_ns = host->blade_timeout_ns,
        .embedded_blade_arguments = host->embedded_blade_arguments,
        .is_private = host->is_private,
        .no_priority = host->no_priority,
    };
    memcpy(options.blades, host->blades, sizeof(options.blades));
    return options;
}
