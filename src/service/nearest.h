#pragma once

#include "base/util.h"

/* The one of `known` that `word` is most likely a slip for. `count` is at least 1. */
const char *nearest_word(const char *word, const char *const *known, size_t count);
