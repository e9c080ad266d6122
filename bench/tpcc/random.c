#include "tpcc/random.h"

#include <math.h>
#include <stdio.h>

#include "tpcc/protocol.h"

/* NURand's constants C. TPC-C wants the two for last names to differ by 65 to 119. */
enum {
    ITEM_SHIFT = 7911,
    CUSTOMER_SHIFT = 259,
    NAME_SHIFT_LOADING = 157,
    NAME_SHIFT_RUNNING = 223,
};

/* SplitMix64. */
static uint64_t next(struct tpcc_random *random)
{
    uint64_t bits = random->state += 0x9e3779b97f4a7c15;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return bits ^ (bits >> 31);
}

uint32_t tpcc_uniform(struct tpcc_random *random, uint32_t low, uint32_t high)
{
    uint64_t span = (uint64_t)high - low + 1;
    return low + (uint32_t)(((next(random) >> 32) * span) >> 32);
}

bool tpcc_chance(struct tpcc_random *random, uint32_t percent)
{
    return tpcc_uniform(random, 1, 100) <= percent;
}

double tpcc_exponential(struct tpcc_random *random, double mean)
{
    return -mean * log(((double)(next(random) >> 11) + 1) * 0x1p-53);
}

/* One of `count` keys from `low`. Below full scale the mask shrinks with the table, to keep the
 * skew. */
static uint32_t nurand(struct tpcc_random *random, uint32_t mask, uint32_t shift, uint32_t low,
                       uint32_t count, uint32_t scale)
{
    for (uint32_t size = 2 * scale; size <= TPCC_FULL_SCALE; size *= 2)
        mask >>= 1;
    uint32_t bits = tpcc_uniform(random, 0, mask);
    bits |= tpcc_uniform(random, low, low + count - 1);
    return (bits + shift) % count + low;
}

uint32_t tpcc_random_item(struct tpcc_random *random, uint32_t scale)
{
    return nurand(random, 8191, ITEM_SHIFT, 1, tpcc_items(scale), scale);
}

uint32_t tpcc_random_customer(struct tpcc_random *random, uint32_t scale)
{
    return nurand(random, 1023, CUSTOMER_SHIFT, 1, tpcc_customers(scale), scale);
}

uint32_t tpcc_random_last_name(struct tpcc_random *random, uint32_t scale, bool loading)
{
    uint32_t shift = loading ? NAME_SHIFT_LOADING : NAME_SHIFT_RUNNING;
    return nurand(random, 255, shift, 0, tpcc_last_names(scale), scale);
}

char *tpcc_letters(struct tpcc_random *random, char *text, uint32_t shortest, uint32_t longest)
{
    static const char alphabet[] = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    uint32_t length = tpcc_uniform(random, shortest, longest);
    for (uint32_t i = 0; i < length; i++)
        text[i] = alphabet[tpcc_uniform(random, 0, sizeof(alphabet) - 2)];
    text[length] = '\0';
    return text;
}

char *tpcc_digits(struct tpcc_random *random, char *text, uint32_t length)
{
    for (uint32_t i = 0; i < length; i++)
        text[i] = (char)tpcc_uniform(random, '0', '9');
    text[length] = '\0';
    return text;
}

char *tpcc_spell_last_name(uint32_t number, char name[TPCC_NAME_ROOM])
{
    static const char *const syllables[] = {"BAR", "OUGHT", "ABLE",  "PRI",   "PRES",
                                            "ESE", "ANTI",  "CALLY", "ATION", "EING"};
    snprintf(name, TPCC_NAME_ROOM, "%s%s%s", syllables[number / 100 % 10],
             syllables[number / 10 % 10], syllables[number % 10]);
    return name;
}
