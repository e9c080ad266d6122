/* Who may become a guest, and of which group. */
#pragma once

#include "host/caller.h"

/* Answers a greeting. The caller becomes a guest's connection, or is closed. */
void admission_greet(struct caller *caller, struct greeting *greeting, size_t length,
                     int channel_fd);
uint64_t admission_group_id(const struct ticket_terms *terms);
