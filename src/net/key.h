/* Key files: one line for each key, "memblade-key-1 NAME HEX". Join files with cat. A blade
 * accepts every key of its file, each as a tenant, and the first as the operator. Keys of one name
 * are one tenant, for rotation. Others use the first key of theirs. Each call logs the cause and
 * the fix when it fails. */
#pragma once

#include "base/util.h"

#define KEY_BYTES 32
#define KEY_NAME_BYTES 64 /* with the terminator */
#define KEY_MAX_COUNT 1024

struct key {
    char name[KEY_NAME_BYTES];
    uint8_t secret[KEY_BYTES];
};

struct key_ring {
    struct key *keys;
    size_t count;
};

/* Writes one new key, with mode 0600, and never overwrites. A NULL `name` gets a random one. */
bool key_file_create(const char *path, const char *name);

bool key_ring_load(struct key_ring *ring, const char *path);
void key_ring_clear(struct key_ring *ring);
