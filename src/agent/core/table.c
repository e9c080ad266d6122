#include "agent/core/table.h"

#include <string.h>

#include "agent/os/clock.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"

#define FAN_OUT ((size_t)8192)
#define BRANCH_BYTES (FAN_OUT * LEAF_BYTES)
#define LEAVES_AT_ONCE ((size_t)256)

struct branch {
    size_t first, end; /* no leaf lies outside these */
    struct leaf *leaves[FAN_OUT];
};

struct table_totals table_totals;

static struct branch *root[FAN_OUT];
static size_t root_first = FAN_OUT, root_end;
static struct leaf *free_leaves, *fresh_leaves;
static size_t fresh_count;
static bool may_have_empty_leaves;

static void widen(size_t *first, size_t *end, size_t index)
{
    *first = min_u64(*first, index);
    *end = max_u64(*end, index + 1);
}

static struct leaf *allocate_leaf(void *(*allocate)(size_t bytes))
{
    struct leaf *leaf = free_leaves;
    if (leaf) {
        free_leaves = leaf->next_free;
        return memset(leaf, 0, sizeof(*leaf));
    }
    if (fresh_count == 0) {
        if (!(fresh_leaves = allocate(LEAVES_AT_ONCE * sizeof(*leaf))))
            return NULL;
        fresh_count = LEAVES_AT_ONCE;
    }
    fresh_count--;
    table_totals.bytes += sizeof(*leaf) + sizeof(void *);
    return fresh_leaves++;
}

static struct leaf *add_leaf(uintptr_t address, void *(*allocate)(size_t bytes))
{
    struct branch **branch = &root[address / BRANCH_BYTES];
    if (!*branch) {
        if (!(*branch = allocate(sizeof(**branch))))
            return NULL;
        (*branch)->first = FAN_OUT;
        widen(&root_first, &root_end, address / BRANCH_BYTES);
        table_totals.bytes += 2 * PAGE_BYTES;
    }
    size_t index = address / LEAF_BYTES % FAN_OUT;
    widen(&(*branch)->first, &(*branch)->end, index);
    struct leaf *leaf = (*branch)->leaves[index] = allocate_leaf(allocate);
    if (leaf)
        leaf->base = leaf_start(address);
    return leaf;
}

static struct leaf *ensure_leaf(uintptr_t address)
{
    struct leaf *leaf = table_leaf(address);
    return leaf ? leaf : add_leaf(address, own_allocate);
}

bool table_reserve(uintptr_t address)
{
    return table_leaf(address) || add_leaf(address, own_try_allocate);
}

struct leaf *table_leaf(uintptr_t address)
{
    struct branch *branch = address < ADDRESS_LIMIT ? root[address / BRANCH_BYTES] : NULL;
    return branch ? branch->leaves[address / LEAF_BYTES % FAN_OUT] : NULL;
}

struct leaf *table_next_leaf(uintptr_t address)
{
    for (size_t top = max_u64(address / BRANCH_BYTES, root_first); top < root_end; top++) {
        const struct branch *branch = root[top];
        if (!branch)
            continue;
        size_t from = top == address / BRANCH_BYTES ? address / LEAF_BYTES % FAN_OUT : 0;
        for (size_t i = max_u64(from, branch->first); i < branch->end; i++)
            if (branch->leaves[i])
                return branch->leaves[i];
    }
    return NULL;
}

struct page *table_find(uintptr_t address)
{
    struct leaf *leaf = table_leaf(address);
    return leaf ? &leaf->pages[leaf_index(address)] : NULL;
}

struct page *table_next_used(uintptr_t *address, uintptr_t end)
{
    struct leaf *leaf;
    for (uintptr_t at = *address; at < end && (leaf = table_next_leaf(at));) {
        uintptr_t stop = min_u64(end, leaf->base + LEAF_BYTES);
        for (at = max_u64(at, leaf->base); leaf->used && at < stop; at += PAGE_BYTES) {
            if (leaf->pages[leaf_index(at)].state != PAGE_UNTOUCHED) {
                *address = at;
                return &leaf->pages[leaf_index(at)];
            }
        }
        at = leaf->base + LEAF_BYTES;
    }
    return NULL;
}

static void set_state(struct leaf *leaf, struct page *page, enum page_state state)
{
    if (leaf->local == 0 && state == PAGE_LOCAL)
        leaf->visited_ns = clock_now();
    table_totals.pages[page->state]--;
    table_totals.pages[state]++;
    leaf->local = (uint16_t)(leaf->local + (state == PAGE_LOCAL) - (page->state == PAGE_LOCAL));
    leaf->used =
        (uint16_t)(leaf->used + (page->state == PAGE_UNTOUCHED) - (state == PAGE_UNTOUCHED));
    page->state = (uint8_t)state;
    leaf->was_full = leaf->local == LEAF_PAGES || (leaf->was_full && leaf->local > 0);
    if (leaf->unshared > leaf->local) {
        leaf->unshared--;
        table_totals.unshared--;
    }
    leaf->may_be_small |= state != PAGE_LOCAL;
    if (leaf->local == 0)
        leaf->pinned_huge = false;
    if (state == PAGE_UNTOUCHED)
        *page = (struct page){0};
    may_have_empty_leaves |= leaf->used == 0;
}

struct page *table_change(uintptr_t address, enum page_change change)
{
    struct leaf *leaf = ensure_leaf(address);
    struct page *page = &leaf->pages[leaf_index(address)];
    enum page_state next = page_next_state(page->state, change);
    if (next == PAGE_STATES)
        die("a page made an impossible change of state; please report this", 0);
    set_state(leaf, page, next);
    if (next == PAGE_LOCAL) {
        page->fingerprint = 0;
        page->age = 0;
        page->is_clean = false;
    }
    return page;
}

struct page *table_move(uintptr_t from, uintptr_t to)
{
    struct leaf *old_leaf = ensure_leaf(from), *new_leaf = ensure_leaf(to);
    struct page *old_page = &old_leaf->pages[leaf_index(from)];
    struct page *new_page = &new_leaf->pages[leaf_index(to)];
    set_state(new_leaf, new_page, old_page->state);
    *new_page = *old_page;
    new_leaf->pinned_huge |= old_leaf->pinned_huge;
    if (!new_leaf->scan_due_ns)
        new_leaf->scan_due_ns = old_leaf->scan_due_ns;
    set_state(old_leaf, old_page, PAGE_UNTOUCHED);
    return new_page;
}

void table_trim(void)
{
    struct leaf *leaf = may_have_empty_leaves ? table_next_leaf(0) : NULL;
    for (; leaf; leaf = table_next_leaf(leaf->base + LEAF_BYTES)) {
        if (leaf->used)
            continue;
        root[leaf->base / BRANCH_BYTES]->leaves[leaf->base / LEAF_BYTES % FAN_OUT] = NULL;
        leaf->next_free = free_leaves;
        free_leaves = leaf;
    }
    may_have_empty_leaves = false;
}

struct leaf *table_next_leaf_round(uintptr_t *cursor)
{
    struct leaf *leaf = table_next_leaf(*cursor);
    leaf = leaf ? leaf : table_next_leaf(0);
    if (leaf)
        *cursor = leaf->base + LEAF_BYTES;
    return leaf;
}
