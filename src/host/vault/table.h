/* The deposit table: a mapped file that says which blade holds a copy of which page.
 *
 * Each incarnation counts as a blade of its own. Each copy is one byte, so it changes in one step,
 * and it changes ahead of the blade:
 *
 *     empty -> writing -> stored -> dropping -> empty
 *              (before the put)   (before the drop)
 *
 * So whenever the host is killed, a stored copy is on its blade, and whatever else may be on a
 * blade is writing or dropping. The next host drops both. Counts and the free list are rebuilt.
 */
#pragma once

#include "base/util.h"

#define TABLE_FILE "deposits"
#define TABLE_MAGIC "memblade vault\n"
#define TABLE_VERSION 1
#define MAX_BLADES 64
#define MAX_COPIES 6
#define NO_BLADE (-1)

typedef uint64_t blade_set;

/* NOLINTBEGIN(bugprone-macro-parentheses): `bit` is a name to declare. */
#define FOR_EACH_BIT(bit, set)                                                                     \
    for (uint64_t rest_##bit = (set); rest_##bit; rest_##bit &= rest_##bit - 1)                    \
        for (int bit = __builtin_ctzll(rest_##bit); (bit) >= 0; (bit) = -1)
/* NOLINTEND(bugprone-macro-parentheses) */

static inline uint64_t bit_at(int position)
{
    return (uint64_t)1 << position;
}

static inline unsigned count_bits(uint64_t set)
{
    unsigned count = 0;
    for (; set; set &= set - 1)
        count++;
    return count;
}

enum copy_state {
    COPY_EMPTY,
    COPY_WRITING,
    COPY_STORED,
    COPY_DROPPING,
    COPY_STATES
};

enum deposit_flag {
    DEPOSIT_FILLING = 1,  /* its first put is under way */
    DEPOSIT_LIVE = 2,     /* the owner has its number */
    DEPOSIT_DEDUP = 4,    /* of its group */
    DEPOSIT_ORPHANED = 8, /* live under the last host, and not yet named by this one */
    DEPOSIT_DAMAGED = 16, /* the last read found a bad copy and no good one */
};

struct deposit {
    uint64_t key; /* 0: the entry is free */
    uint64_t checksum;
    uint64_t group;
    uint64_t tag;   /* while free: the next free entry */
    uint64_t place; /* only a hint, since readers verify what they find there */
    uint8_t copies[MAX_COPIES];
    uint8_t place_blade;
    uint8_t flags;
};

struct blade_record {
    uint64_t incarnation;       /* 0: the record is free */
    uint64_t written_off_below; /* a bad page with a lower key has been declared lost */
    uint32_t arena;
    bool is_spill;
    bool replaced; /* another incarnation has answered at its address */
    bool drained;
    bool lost;
    char name[488];
};

struct table_header {
    char magic[16];
    uint32_t version;
    uint32_t end; /* no entry from here on is in use */
    uint64_t host_id;
    uint64_t next_key;
    uint64_t next_arena;
    struct blade_record blades[MAX_BLADES];
};

/* Live deposits, by what is wrong with them. */
struct table_health {
    uint64_t live;
    uint64_t missing_copies;
    uint64_t unreachable;
    uint64_t damaged;
    uint64_t lost;
};

struct deposit_table {
    int fd;
    struct table_header *header;
    struct deposit *deposits; /* number 0 is not used; they may move when the table grows */
    size_t mapped_bytes;
    bool is_full;
    uint32_t room;
    uint32_t used;
    uint32_t first_free;
    bool is_reserved; /* it gives no memory back */
    unsigned wanted_copies;
    blade_set reachable;
    blade_set spills;
    struct table_health health;
    uint64_t copies[MAX_BLADES][COPY_STATES];
};

/* `host_id` is used only if the file is new. Logs and returns false on failure. */
bool table_open(struct deposit_table *table, const char *path, uint64_t host_id,
                unsigned wanted_copies);
/* Of a table that need not be ours. 0 if there is none. */
uint64_t table_read_host_id(const char *folder);
void deposit_table_close(struct deposit_table *table);
uint64_t deposit_table_bytes(const struct deposit_table *table);
void table_reserve(struct deposit_table *table, uint64_t deposits);

/* Returns a filling deposit with a new key, or 0 if the file cannot grow. */
uint32_t table_add(struct deposit_table *table, uint64_t group, bool dedup, uint64_t checksum,
                   uint64_t tag);
/* These two free an entry that is left neither live nor filling, and with no copy. */
void table_set_flags(struct deposit_table *table, uint32_t number, unsigned set, unsigned clear);
void table_set_copy(struct deposit_table *table, uint32_t number, int blade, enum copy_state state);
/* Recounts `health`, which takes a walk over the table if the set has changed. */
void table_set_reachable(struct deposit_table *table, blade_set reachable, blade_set spills);
void table_set_wanted_copies(struct deposit_table *table, unsigned copies);

static inline blade_set deposit_blades(const struct deposit *deposit, enum copy_state state)
{
    blade_set found = 0;
    for (int i = 0; i < MAX_COPIES; i++)
        if (deposit->copies[i] / MAX_BLADES == (int)state)
            found |= bit_at(deposit->copies[i] % MAX_BLADES);
    return found;
}

/* The blades on which a new copy cannot start: all of them if no slot is free. */
static inline blade_set deposit_occupied(const struct deposit *deposit)
{
    blade_set found = 0;
    bool has_slot = false;
    for (int i = 0; i < MAX_COPIES; i++) {
        if (deposit->copies[i])
            found |= bit_at(deposit->copies[i] % MAX_BLADES);
        else
            has_slot = true;
    }
    return has_slot ? found : ~(blade_set)0;
}
