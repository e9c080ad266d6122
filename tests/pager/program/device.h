/* Direct I/O: the kernel holds a page, and later writes to the physical page, wherever it is. */
#pragma once

#include "base/util.h"

void device_start(void);
/* For a thread of the program's. Some pages are pinned, and others held by a plain reference. */
void begin_transfer(void);
/* Linux itself loses a transfer by reference that a fork overtakes. */
void device_pause(void);
void device_resume(void);
