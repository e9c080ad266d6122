/* `set --home`: guests that keep every page local, for as long as there is room. */
#pragma once

#include "host/guest.h"

/* Why the guests that are marked cannot all come home, or NULL. Valid until the next call. */
const char *home_obstacle(struct host *host);
/* Decides who is coming home just now. */
void home_review(struct host *host);
/* Whether all remote pages would fit in the budget. */
bool home_would_fit_all(struct host *host);
