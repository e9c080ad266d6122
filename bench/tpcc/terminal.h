/* What TPC-C's terminals type: the standard mix of transactions, with its skewed keys. */
#pragma once

#include "tpcc/protocol.h"
#include "tpcc/random.h"

struct tpcc_request tpcc_next_request(struct tpcc_random *random, uint32_t scale);
