#pragma once

#include "cli/options.h"

/* A phrase that these return is valid until the next call. */
option_reader read_text;
option_reader read_switch;
option_reader read_number;
option_reader read_percent;
option_reader read_size;
option_reader read_rate;
option_reader read_duration;
option_reader read_policy;
option_reader read_compression;
option_reader read_share_rule;
