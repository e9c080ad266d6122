/* Claims and holdings as the rest of the arena code sees them. */
#pragma once

#include "blade/arena.h"

/* The claims on one slot, in order of age. */
struct claim_ring {
    uint32_t older;
    uint32_t newer;
};

static inline struct arena_claim *claim_record(const struct arena *arena, uint32_t claim)
{
    return table_record(&arena->claims, claim);
}

static inline uint32_t claim_slot(uint64_t word)
{
    return (uint32_t)word;
}

static inline uint32_t claim_holding(uint64_t word)
{
    return (uint16_t)(word >> 32);
}

static inline uint32_t *oldest_claim(const struct arena *arena, uint32_t slot)
{
    return table_note(&arena->slots, slot);
}

static inline struct holding **holding_note(const struct arena *arena, uint32_t id)
{
    return table_note(&arena->holdings, id);
}

uint64_t claim_word(const struct holding *holding, uint64_t key, uint32_t slot);
uint64_t holding_check(const struct arena_holding *record);

/* These bring the state in ordinary memory up to date with a stored record. */
void claim_attach(struct holding *holding, uint32_t claim);
struct holding *holding_attach(struct arena *arena, uint32_t id, struct account *account);
