/* What the fake host keeps: records, their frames, and the guest's holds on them. */
#pragma once

#include "content.h"
#include "proto/channel.h"

#define ARENA_NUMBER 1
#define KNOWN_HOLDS (4 * HOLD_BLOCK)

const struct record *host_record_table(void);

/* Numbers are used again at once, so that a stale one shows another page's bytes. */
uint32_t host_record_create(struct content content, bool is_frame);
struct content host_record_content(uint32_t record);
bool host_record_is_lost(uint32_t record);
/* A frame whose checksum this is, or 0. */
uint32_t host_find_frame(uint64_t checksum);
void host_fill_frame(uint32_t record);
/* Unless the guest is mapping it. */
void host_evict_frame(const struct channel *channel, uint32_t record);

/* 0 unbinds. */
void host_bind(uint32_t hold, uint32_t record);
uint32_t host_record_of(uint32_t hold);
size_t host_count_holds(void);
/* The relative that the test does not follow keeps its records for a while. */
void host_copy_holds(void);
void host_switch_to_copy(void);

/* Does to a few records what the host and other guests might. `keeps_outsiders`: a fork is near. */
void host_disturb_records(const struct channel *channel, bool keeps_outsiders);
bool host_has_lost(struct content content);
