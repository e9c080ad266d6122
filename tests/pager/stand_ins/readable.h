/* Whether each of the pager's descriptors is readable. */
#pragma once

#include "base/util.h"

bool bell_is_readable(void);
bool knocks_are_readable(void);
bool link_is_readable(void);
