/* The lives of this machine's hosts. A life lasts as long as a deposit table, and has a host id of
 * its own. While it may have pages on a blade it has a file, on disk, that outlasts a reboot. */
#pragma once

#include "host/vault/fields.h"

struct life {
    uint64_t host_id;
    const char *boot_id;
    uint64_t machine;
    uint64_t lineage; /* the same for each life of one daemon; 0 for a private host */
    const char *state_dir;
    struct wire_buffer stores; /* their names, as fields */
};

/* The ids of all lives on file, which the caller frees. */
uint64_t *history_list(size_t *count);
bool history_has(uint64_t host_id);
/* The strings last until `stores` is cleared, which the caller does either way. */
bool history_load(uint64_t host_id, struct life *life);
/* Removes the file if no store is left. Returns 0 or a negative errno. */
int history_save(const struct life *life);
void history_remove(uint64_t host_id);
bool history_is_older_than(uint64_t host_id, uint64_t seconds);
const char *history_folder(void);
