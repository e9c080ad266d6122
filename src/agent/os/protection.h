/* What the kernel says of a mapping's protection and lock. A program that sets them with its own
 * system-call instructions raises no event, so a splice must ask before it replaces a mapping. */
#pragma once

#include "base/util.h"

struct protection {
    uintptr_t end;
    int access; /* PROT_ bits; taken to be read-write if the kernel cannot say (before 6.11) */
    bool locked;
};

void protection_start(void);
/* Of the pages from `start` on that are alike, up to `end`. */
struct protection protection_at(uintptr_t start, uintptr_t end);
/* Read-write and unlocked throughout. */
bool protection_is_plain(uintptr_t start, uintptr_t end);

struct span {
    uintptr_t start, end;
};

/* The first mapping that ends after `address`. Empty, and at the end of all addresses, if there is
 * none or the kernel cannot say. */
struct span protection_next_mapping(uintptr_t address);
/* Whether one mremap can move several mappings on this kernel. */
bool protection_moves_several_mappings(void);
