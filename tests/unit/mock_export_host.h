/* A host for the export's blocks.c, in memory. It answers late and out of order, refuses pages,
 * dies half-way through requests, and lets only some blocks be read directly. */
#pragma once

#include "base/util.h"

#define MOCK_BLOCKS 400

void mock_host_open(uint64_t seed);
/* Lets a little time pass, in which the host may do something. */
void mock_host_step(void);
bool mock_host_is_idle(void);
bool mock_host_has_block(uint64_t block);
