/* TPC-C's random values, from a seed. */
#pragma once

#include "base/util.h"

#define TPCC_NAME_ROOM 17

struct tpcc_random {
    uint64_t state;
};

/* Both bounds are included. */
uint32_t tpcc_uniform(struct tpcc_random *random, uint32_t low, uint32_t high);
bool tpcc_chance(struct tpcc_random *random, uint32_t percent);
double tpcc_exponential(struct tpcc_random *random, double mean);

/* The skewed keys (NURand). */
uint32_t tpcc_random_item(struct tpcc_random *random, uint32_t scale);
uint32_t tpcc_random_customer(struct tpcc_random *random, uint32_t scale);
uint32_t tpcc_random_last_name(struct tpcc_random *random, uint32_t scale, bool loading);

/* `text` has room for `longest` characters and a terminator. Returns it. */
char *tpcc_letters(struct tpcc_random *random, char *text, uint32_t shortest, uint32_t longest);
char *tpcc_digits(struct tpcc_random *random, char *text, uint32_t length);
char *tpcc_spell_last_name(uint32_t number, char name[TPCC_NAME_ROOM]);
