/* A guest's fetches and fills. Each is safe to do again after a restart. */
#pragma once

#include "host/guest.h"

/* Also starts a store. */
void paging_start(struct task *task, const struct request *request);
/* Goes on with the fills that were waiting for room, or for another guest's fill. */
void paging_resume_all(struct guest *guest);
void paging_cancel_all(struct guest *guest);
