/* A guest's stores, fetches and fills. Each is safe to do again after a restart. */
#pragma once

#include "host/guest.h"

void paging_start(struct task *task, const struct request *request);
/* Goes on with a fill that was waiting for room, or for another guest's fill. */
void paging_resume(struct task *task);
void paging_resume_all(struct guest *guest);
/* A store cannot be cancelled: it ends by itself, unanswered. */
void paging_cancel(struct task *task);
