/* The memory under an arena: a memfd, a file, or a DAX device. Errors are negative errno values. */
#pragma once

#include "base/util.h"

#define ARENA_GROWTH_BYTES MIB(4)
#define ARENA_MAX_MAPPINGS 8

struct arena_file {
    int fd;
    char *path;           /* NULL for a memfd */
    char *base;           /* may change when the file grows */
    bool keeps_addresses; /* older ones must then stay valid, since a network card has them */
    int refusal;          /* why it last failed to get room */
    uint64_t size;
    bool is_fixed; /* hugetlbfs or DAX: all there from the start, and never given back */
    bool is_device;
    struct {
        char *base;
        uint64_t length;
    } mappings[ARENA_MAX_MAPPINGS];
    size_t mapping_count;
};

/* Opens or creates `path`, or a memfd if it is NULL. Maps and writes nothing. */
int arena_file_open(struct arena_file *file, const char *path);
/* An empty hugetlbfs file is given `fixed_bytes`. */
int arena_file_map(struct arena_file *file, uint64_t fixed_bytes);
void arena_file_close(struct arena_file *file);

int arena_file_grow(struct arena_file *file, uint64_t least_bytes);
/* Gets real memory for a range, so that a full file system is an error here and not a SIGBUS. */
int arena_file_commit(struct arena_file *file, uint64_t offset, uint64_t length);
void arena_file_release(struct arena_file *file, uint64_t offset, uint64_t length);
/* What `ulimit -v` leaves, or UINT64_MAX. */
uint64_t arena_file_address_room(void);
/* The cause and fix of an error, for people. */
const char *arena_file_explain(int error);
bool arena_file_is_blank(const struct arena_file *file);

/* A read-only descriptor. It and its copies hold a shared lock for as long as one is open. */
int arena_file_lend(const struct arena_file *file);
/* Fails while another blade has the file, or a lent descriptor is open anywhere. */
bool arena_file_lock(const struct arena_file *file);
