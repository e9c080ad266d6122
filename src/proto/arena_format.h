/* The stored form of an arena: a row of 32 KiB chunks. The first chunk of each 128 MiB segment
 * holds a directory that says which of the segment's chunks are tables; the very first also holds
 * the header. Other chunks are free, or hold page data of one size class.
 *
 * Why it survives kill -9 at any instruction: every change takes effect through one aligned store,
 * made after the bytes it refers to are in place, and before the bytes it lets go are reused.
 * References are the only roots. Reference counts, free lists and indexes are rebuilt from them.
 */
#pragma once

#include "base/page.h"

#define ARENA_MAGIC 0x414e455241424d00ULL        /* "\0MBARENA" */
#define ARENA_MAGIC_UNBORN 0x3f4e455241424d00ULL /* while the header is being written */
#define ARENA_VERSION 1

#define ARENA_CHUNK_BYTES ((size_t)32768)
#define ARENA_SEGMENT_CHUNKS 4096U
#define ARENA_DIRECTORY_OFFSET 16384
#define ARENA_MAX_BYTES GIB(1024)
#define ARENA_STEP_BYTES 128U
#define ARENA_MAX_PACKED_BYTES 3584 /* a page that compresses less is stored as it is */
#define ARENA_NAME_BYTES 64

struct arena_header {
    uint64_t magic;
    uint64_t version;
    uint64_t incarnation;
    uint64_t check;           /* of the incarnation */
    uint64_t file_chunks;     /* the file's size; the high half is the low half inverted */
    uint64_t used_chunks;     /* no later chunk was ever used; likewise */
    uint64_t reference_count; /* may be off by one after a crash */
    uint64_t read_delay_ns;   /* the emulated link, for direct readers */
};

/* A directory entry is 0, or kind << ARENA_KIND_SHIFT | the chunk's position in its table. */
#define ARENA_KIND_SHIFT 28
enum arena_table_kind {
    ARENA_SLOTS = 1,
    ARENA_REFERENCES,
    ARENA_KEYSPACES
};

struct arena_slot {
    uint64_t word; /* see slot_word() */
    uint64_t checksum;
};

struct arena_reference {
    uint64_t word; /* 0 if free, else slot | keyspace << 32 | check << 48 */
    uint64_t key;
};

/* What one host keeps in one group. */
struct arena_keyspace {
    uint64_t check; /* 0 if free, else of all that follows */
    uint64_t host_id;
    uint64_t group;
    uint64_t dedup;
    char tenant[ARENA_NAME_BYTES];
    char host_name[ARENA_NAME_BYTES];
    uint8_t reserved[96];
};

#define SLOT_GENERATION_MASK 0x3ffffU

/* A length of 0 is a free slot, PAGE_BYTES a plain page, and anything between an LZ4 block. */
static inline uint64_t slot_word(uint64_t offset, uint32_t length, uint32_t generation)
{
    return offset / ARENA_STEP_BYTES << 31 | (uint64_t)length << 18 |
           (generation & SLOT_GENERATION_MASK);
}

static inline uint64_t slot_offset(uint64_t word)
{
    return (word >> 31) * ARENA_STEP_BYTES;
}

static inline uint32_t slot_length(uint64_t word)
{
    return (word >> 18) & 0x1fff;
}

static inline uint32_t slot_generation(uint64_t word)
{
    return word & SLOT_GENERATION_MASK;
}

static inline bool slot_length_is_valid(uint32_t length)
{
    return length == PAGE_BYTES || (length > 0 && length <= ARENA_MAX_PACKED_BYTES);
}

/* A place names a slot's record, which never moves, and one use of it. */
static inline uint64_t place_of(uint64_t record_offset, uint64_t word)
{
    return record_offset << 18 | slot_generation(word);
}

static inline uint64_t place_record_offset(uint64_t place)
{
    return place >> 18;
}

/* Turns a slot's stored bytes back into a page. */
bool slot_unpack(const void *stored, uint32_t length, void *page);
