/* The little that must be read from QEMU's command line, because its calls do not show it. */
#pragma once

#include "proto/ticket.h"

enum pinning {
    NOT_PINNED,
    PINNED_BY_VFIO,
    PINNED_BY_VDPA
};

struct qemu_options {
    char name[NAME_ROOM];
    uint64_t ram_bytes; /* of -m, or 0 */
    /* Of a backend. QEMU advises MADV_MERGEABLE for it all the same, unless the machine agrees. */
    bool forbids_merging;
    enum pinning pinning;
};

void qemu_read_options(int count, char **arguments, struct qemu_options *options);
