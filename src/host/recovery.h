#pragma once

#include "host/host.h"

/* Rebuilds guests, records and the reverse map from the state folder, and frees what guests that
 * have since gone left behind. Logs and returns false if a living guest cannot be taken back. */
bool recover_guests(struct host *host);
