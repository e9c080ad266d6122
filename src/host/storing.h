/* A guest's stores. Each is safe to do again after a restart. */
#pragma once

#include "host/guest.h"

/* A store cannot be cancelled: if the guest has gone, it ends by itself, unanswered. */
void storing_start(struct task *task);
