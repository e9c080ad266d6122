/* Recognising a descriptor of /proc/PID/pagemap, whatever its path was. */
#pragma once

#include "base/util.h"

/* For the program's threads. */
bool os_is_pagemap(long fd);
bool os_has_pagemap_open(void);
/* For ours: false only if the program has certainly none open. */
bool os_program_may_have_pagemap(void);
