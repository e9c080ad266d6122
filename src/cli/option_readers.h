/* Readers for values that only memblade's own settings have. */
#pragma once

#include "service/option_values.h"

option_reader read_policy;
option_reader read_compression;
option_reader read_share_rule;
option_reader read_budget;    /* a size, or LOCAL_AUTO */
option_reader read_ceiling;   /* a size, or 0 for none */
option_reader read_keep_free; /* struct keep_free */
option_reader read_slowdown;  /* as in proto/annex.h */
