/* What the fake host does for each verb of the channel. */
#pragma once

#include "proto/channel.h"

/* Does request `index`, and fills in the answers of `copy`. It may be done again after a restart.
 * An obliging host refuses nothing. */
void host_perform(struct channel *channel, size_t index, struct request *copy, bool is_obliging);
