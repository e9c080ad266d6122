#include "agent/core/policy.h"

#include "agent/core/states.h"
#include "agent/os/addresses.h"

#define LIFE_PER_RATE_SQUARED 2.0F
#define NEWCOMERS_LIFE 1.5F
#define MOST_RETURNS 7
#define REFUSED_AGE (-32)

#define BLOCK_WEIGHT 0.5F /* as if the page itself had been watched for this long */
#define BLOCK_BONUS                                                                                \
    3.0F /* a block's local pages are hotter than the remote ones that it counts                   \
          */
#define BLOCK_MEMORY 0.5F
#define UNKNOWN_RETURNS 0.06F
#define UNKNOWN_TIME 0.15F

/* An absence is the middle byte of a float: from 2^-20 turnovers up, in steps of an eighth. */
#define ABSENCE_SHIFT 20
#define ABSENCE_BIAS ((127U - 20) << 3)

union float_bits {
    float value;
    uint32_t bits;
};

static uint32_t evictions;

static float decode_absence(uint8_t code)
{
    return (union float_bits){.bits = (code + ABSENCE_BIAS) << ABSENCE_SHIFT}.value;
}

static uint8_t encode_absence(float turnovers)
{
    uint32_t rounded = (union float_bits){.value = turnovers}.bits + (1U << (ABSENCE_SHIFT - 1));
    return (uint8_t)min_u64(UINT8_MAX, excess_u64(rounded >> ABSENCE_SHIFT, ABSENCE_BIAS));
}

static float as_turnovers(uint32_t distance)
{
    return (float)distance / (float)(table_totals.pages[PAGE_LOCAL] + 1);
}

uint32_t policy_note_eviction(void)
{
    return evictions++;
}

uint32_t policy_evictions(void)
{
    return evictions;
}

void policy_note_return(uintptr_t address, uint32_t distance)
{
    struct leaf *leaf = table_leaf(address);
    struct page *page = &leaf->pages[leaf_index(address)];
    float mean = decode_absence(page->absence);
    if (page->returns < MOST_RETURNS)
        page->returns++;
    page->absence = encode_absence(mean + (as_turnovers(distance) - mean) / (float)page->returns);
    leaf->blocks[leaf_index(address) / BLOCK_PAGES].returns++;
}

void policy_note_write(struct page *page)
{
    if (page->age > 0)
        page->age = 0;
}

void policy_note_refusal(struct page *page)
{
    page->age = REFUSED_AGE;
}

float policy_visit_block(struct leaf *leaf, size_t index)
{
    struct block *block = &leaf->blocks[index];
    unsigned remote = 0;
    for (size_t i = index * BLOCK_PAGES; i < (index + 1) * BLOCK_PAGES; i++)
        remote += leaf->pages[i].state == PAGE_REMOTE;
    float elapsed = as_turnovers(evictions - block->updated_at);
    float fade = 1 / (1 + elapsed / BLOCK_MEMORY);
    block->updated_at = evictions;
    /* Sums that fade for ever would end as denormal numbers, which are slow. */
    block->returns = block->returns < 1e-6F ? 0 : block->returns * fade;
    block->time_remote = (block->time_remote + (float)remote * elapsed) * fade + 1e-6F;
    return BLOCK_BONUS * (block->returns + UNKNOWN_RETURNS) / (block->time_remote + UNKNOWN_TIME);
}

bool policy_spares(const struct page *page, float block_rate)
{
    float returns = (float)page->returns + BLOCK_WEIGHT * block_rate;
    float time = (float)page->returns * decode_absence(page->absence) + BLOCK_WEIGHT;
    float age = (float)page->age - (page->returns ? 0 : NEWCOMERS_LIFE);
    return page->age < LONGEST_LIFE &&
           age * time * time < LIFE_PER_RATE_SQUARED * returns * returns;
}
