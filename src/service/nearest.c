#include "service/nearest.h"

#include <ctype.h>
#include <string.h>

#define LONGEST 40

/* Edits from one word to the other, with a swap of neighbours counted as one. */
static uint64_t distance(const char *a, const char *b)
{
    size_t rows = strnlen(a, LONGEST);
    size_t columns = strnlen(b, LONGEST);
    uint64_t cost[LONGEST + 1][LONGEST + 1];
    for (size_t i = 0; i <= rows; i++) {
        for (size_t j = 0; j <= columns; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            bool differ = tolower((unsigned char)a[i - 1]) != b[j - 1];
            uint64_t best = min_u64(cost[i - 1][j], cost[i][j - 1]) + 1;
            best = min_u64(best, cost[i - 1][j - 1] + differ);
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                best = min_u64(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[rows][columns];
}

const char *nearest_word(const char *word, const char *const *known, size_t count)
{
    const char *nearest = known[0];
    uint64_t lowest = UINT64_MAX;
    for (size_t i = 0; i < count; i++) {
        uint64_t edits = distance(word, known[i]);
        /* "key" means "key-file", although many short words are fewer edits away. */
        bool contained = strcasestr(known[i], word) || strcasestr(word, known[i]);
        uint64_t score = contained ? edits + 1 : 3 * edits;
        if (score < lowest) {
            lowest = score;
            nearest = known[i];
        }
    }
    return nearest;
}
