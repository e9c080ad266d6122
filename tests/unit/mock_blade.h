/* Blades that do as a test tells them. They stand in for the wire store: "shm:N" is blade N, and
 * so is "shm:Nx", as a second address. They hold keyed pages, in memory that survives a fork. */
#pragma once

#include "store/store.h"

#define MOCK_BLADES 3
#define MOCK_SLOTS 2048

struct mock_slot {
    _Atomic uint64_t key; /* 0: free */
    uint64_t seed;
};

struct mock_blade {
    uint64_t incarnation;
    uint32_t grant_pages;
    bool is_down;
    bool is_stalled;
    struct mock_slot slots[MOCK_SLOTS];
};

extern struct mock_blade *mock_blades;

void mock_reset(void);
/* Call after changing a blade. */
void mock_announce(int blade);
/* Restarts it with nothing in it. */
void mock_wipe(int blade);
uint32_t mock_pages(int blade);
struct mock_slot *mock_find_seed(int blade, uint64_t seed);
